// Formats numbers as in the reports, and parses numeric input.

export function formatNumber(value, significantDigits = 5) {
  if (value === null || value === undefined) return "–";
  const magnitude = Math.abs(value);
  if (magnitude && (magnitude < 1e-5 || magnitude >= 1e10))
    return value.toExponential(significantDigits - 1);
  return value.toFixed(Math.max(0, significantDigits - 1 - Math.floor(Math.log10(magnitude || 1))));
}

export const formatTime = (time_s, inMinutes) =>
  inMinutes ? (time_s / 60).toFixed(3) : time_s.toFixed(2);

export const formatAreaUnit = (unit) => `${unit ?? "signal"}·s`;

export const formatPercent = (fraction) =>
  `${fraction >= 0 ? "+" : "−"}${Math.abs(100 * fraction).toFixed(1)}%`;

/** Return null for empty `text`. Accept a decimal comma unless it could separate thousands. */
export function parseNumber(text) {
  if (!text) return null;
  if (/^[1-9]\d{0,2},\d{3}$/.test(text))
    throw new Error(`${text} is ambiguous. Omit the comma, or use a decimal point.`);
  if (!/^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,2})?$/i.test(text))
    throw new Error(`${text} is not a number.`);
  return Number(text.replace(",", "."));
}

export const getPeakBadges = ({ edited, flags }) =>
  edited ? ["edited", ...flags.filter((flag) => flag !== "manual")] : flags;

/**
 * Capitalize the first word only if it is all lowercase letters, so identifiers keep their case.
 */
export const capitalizeSentence = (text) =>
  text.replace(/^[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());
