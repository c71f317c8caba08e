"""Impurity profiles: each impurity as a percentage of the total, checked against its limit."""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_HALF_UP, Decimal

from elute.model.flags import SATURATED, sort_flags
from elute.model.method import DEFAULT_METHOD, Method
from elute.model.method.derived import LARGEST_UNKNOWN, TOTAL, Impurities
from elute.model.result import Check, FormulaValue, Impurity, Peak, Result
from elute.model.units import is_same_unit
from elute.model.warnings import Code, CodedWarning
from elute.processing.derived.metrics import compute_region_span_s, is_covered
from elute.processing.derived.not_found import find_unmeasured_compounds
from elute.processing.suitability.limits import evaluate_limit

_UNDERESTIMATE_FLAGS = {*SATURATED, "truncated", "incomplete"}
_DETECTION_SDS = 10  # detection threshold, in SDs of a matched filter's output
NOT_FOUND = "n.d."
UNKNOWN = "?"


def round_percent(percent: float, decimals: int) -> Decimal:
    """Return `percent` rounded half up to `decimals` in one step (USP General Notices 7.20)."""
    return Decimal(f"{percent:.12g}").quantize(Decimal(10) ** -decimals, ROUND_HALF_UP)


def add_impurity_profile(result: Result) -> Result:
    """Return `result` with the impurity table, totals and checks that its method specifies."""
    if not (settings := result.method and result.method.impurities):
        return result
    location = result.build_compound_lookup().get(settings.main.casefold())
    main = location.peak if location and location.peak and location.peak.area > 0 else None
    profile = ImpurityProfile(location.result if location else result, settings, main)
    totals = [profile.compute_total(), profile.find_largest_unknown()]
    checks = list(profile.generate_checks(*totals))
    warnings = [
        *profile.generate_warnings(),
        *(check.failure_warning for check in checks if not check.passed),
    ]
    return replace(
        result,
        impurities=tuple(
            row for row in profile.rows if row.name or profile.is_above_threshold(row)
        ),
        formulas=(*result.formulas, *totals),
        checks=(*result.checks, *checks),
        warnings=(*result.warnings, *warnings),
    ).with_details(impurity_basis=profile.basis)


class ImpurityProfile:
    """The impurities of one channel's `result`, relative to the `main` peak (None if not found)."""

    def __init__(self, result: Result, settings: Impurities, main: Peak | None) -> None:
        self._settings = settings
        self._main = main
        self._method = result.method or DEFAULT_METHOD
        internal_standards = getattr(result.details.calibration, "internal_standards", ())
        excluded_names = {
            name.casefold()
            for name in (*settings.exclude, *(standard.name for standard in internal_standards))
        }
        excluded_names |= {
            name.removesuffix(f" ({result.details.channel})".casefold()) for name in excluded_names
        }
        excluded_names.add(((main and main.name) or settings.main).casefold())
        start_s, end_s = compute_region_span_s(result, settings)
        peaks = [
            peak
            for peak in (result.peaks if main else ())
            if peak.area > 0
            and (
                peak.name.casefold() not in excluded_names
                if peak.name
                else start_s <= peak.rt_s < end_s
            )
        ]
        self._by_amount = bool(main and main.amount) and all(
            peak.amount is not None
            and is_same_unit(peak.amount_unit or "", (main and main.amount_unit) or "")
            for peak in peaks
        )
        self.basis = (
            "amounts" if self._by_amount else "areas, each divided by its relative response"
        )
        self._is_main_saturated = bool(main and SATURATED & set(main.flags) and not self._by_amount)
        self._total_weight = (
            math.fsum(map(self._compute_weight, (main, *peaks))) if main else math.nan
        )
        min_weight = (
            _estimate_min_reportable_area(result, main) * self._compute_weight(main) / main.area
            if main
            else 0
        )
        self._detection_limit_percent = 100 * min_weight / self._total_weight
        self._limits = {c.name: c.max_percent for c in self._method.compounds}
        self._peaks_by_row = {self._build_row(peak): peak for peak in peaks}
        self._unmeasured = {
            name: reason
            for name, reason in find_unmeasured_compounds(result).items()
            if name.casefold() not in excluded_names
        }
        if not is_covered(result, settings):
            self._unmeasured["An impurity"] = "the trace does not cover the profile's time range"
        found_names = {peak.name for peak in result.peaks}
        absent_names = (
            name
            for name in self._limits
            if name not in found_names and name.casefold() not in excluded_names
        )
        self.rows = [*self._peaks_by_row] + [
            Impurity(
                name=name,
                reported=NOT_FOUND if main and name not in self._unmeasured else UNKNOWN,
                limit=self._format_limit(name),
            )
            for name in absent_names
        ]

    def is_above_threshold(self, row: Impurity) -> bool:
        return (row.percent or 0) > self._settings.threshold_percent

    def compute_total(self) -> FormulaValue:
        """Return the sum of the impurities above the reporting threshold."""
        total = self._sum_rows(TOTAL, list(filter(self.is_above_threshold, self.rows)))
        if total.value is None or not self._unmeasured:
            return total
        reason = next(
            f"{name} may be missed, because {explanation}"
            for name, explanation in self._unmeasured.items()
        )
        return replace(total, flags=sort_flags([*total.flags, "incomplete"]), reason=reason)

    def find_largest_unknown(self) -> FormulaValue:
        unknown_rows = (row for row in self.rows if not row.name and self.is_above_threshold(row))
        return self._sum_rows(
            LARGEST_UNKNOWN, sorted(unknown_rows, key=lambda row: row.percent or 0)[-1:]
        )

    def generate_checks(self, total: FormulaValue, largest: FormulaValue) -> Iterator[Check]:
        """Yield the checks on each named impurity, the `largest` unknown and the `total`."""
        settings = self._settings
        for row in self.rows:
            if row.name and (limit := self._get_limit(row.name)):
                percent = None if row.reported == UNKNOWN else row.percent or 0
                yield self._check_limit(row.name, limit, percent, row.flags)
        for summary, limit in (
            (largest, settings.max_unknown_percent),
            (total, settings.max_total_percent),
        ):
            if limit:
                yield self._check_limit(summary.name, limit, summary.value, summary.flags)

    def generate_warnings(self) -> Iterator[CodedWarning]:
        if not (main := self._main):
            yield Code.NO_VALUE(
                f"There is no impurity profile, because {self._settings.main} was not found."
            )
            return
        if self._is_main_saturated:
            text = (
                f"{main.name} is saturated, so every impurity percentage is too high. Inject less."
            )
            yield CodedWarning(text, "main_clipped")
        if self._detection_limit_percent > self._settings.threshold_percent > 0:
            yield Code.IMPRECISE(
                "The detection limit set by the noise or min_area is "
                f"{self._detection_limit_percent:.2g}%, which is above threshold_percent. Smaller "
                "impurities may be missed, and any lower limit fails."
            )
        for name, reason in self._unmeasured.items():
            yield Code.NOT_MEASURED(f"{name} was not found but may be present: {reason}.")
        for row, peak in self._peaks_by_row.items():
            label = peak.name or f"The impurity at {peak.rt_s:.1f} s"
            has_direct_amount = peak.amount is not None and peak.amount_by != "like"
            if (
                has_direct_amount
                and peak.name
                and not self._by_amount
                and row.relative_response == 1
            ):
                yield Code.OPTION_IGNORED(
                    f"{label} has an amount but other peaks have none, so the profile uses areas. "
                    "Set its relative_response, or set a response factor under [unnamed]."
                )
            if (limit := self._get_limit(peak.name)) and row.percent:
                max_percent = row.percent * (peak.area_high or peak.area) / peak.area
                passes = [
                    self._check_limit("", limit, percent, ()).passed
                    for percent in (row.percent, max_percent)
                ]
                if passes == [True, False]:
                    yield CodedWarning(
                        f"{label} is within its limit of {row.limit}%, but could be "
                        f"{max_percent:.2g}% with a different baseline. Review its baseline in "
                        "the report.",
                        "uncertain_baseline",
                    )

    def _get_limit(self, name: str | None) -> float | str | None:
        return self._limits.get(name or "") or self._settings.max_unknown_percent

    def _format_limit(self, name: str | None) -> str | None:
        limit = self._get_limit(name)
        return f"{float(limit):.{self._settings.get_decimals(limit)}f}" if limit else None

    def _check_limit(
        self, subject: str, limit: float | str, percent: float | None, flags: tuple[str, ...]
    ) -> Check:
        """Check the rounded `percent` against `limit`.

        A pass becomes a failure with no value if the detection limit is above `limit`, or if
        `flags` show that `percent` is an underestimate.
        """
        value = percent and float(round_percent(percent, self._settings.get_decimals(limit)))
        check = evaluate_limit(subject, "max_percent", float(limit), value)
        is_limit_undetectable = self._detection_limit_percent > float(limit)
        is_unproven = check.passed and (is_limit_undetectable or _UNDERESTIMATE_FLAGS & set(flags))
        return replace(check, value=None, passed=False) if is_unproven else check

    def _compute_weight(self, peak: Peak) -> float:
        """Return the peak's contribution to the total: its amount, or its response-corrected
        area.
        """
        return (
            peak.amount or 0
            if self._by_amount
            else peak.area / self._compute_relative_response(peak)
        )

    def _compute_relative_response(self, peak: Peak) -> float:
        main = self._main or peak
        if self._by_amount:
            peak_response, main_response = (
                measured_peak.area / measured_peak.amount if measured_peak.amount else math.nan
                for measured_peak in (peak, main)
            )
            return peak_response / main_response
        return 1.0 if peak is main else _get_relative_response(peak.name, main.name, self._method)

    def _build_row(self, peak: Peak) -> Impurity:
        percent = 100 * self._compute_weight(peak) / self._total_weight
        settings = self._settings
        reported = str(round_percent(percent, settings.get_decimals(self._get_limit(peak.name))))
        if not percent > settings.threshold_percent:
            reported = f"≤{settings.threshold_percent:g}"
        flags = list(peak.flags)
        if self._is_main_saturated:
            flags.append("main_clipped")
        return Impurity(
            name=peak.name,
            rt_s=peak.rt_s,
            relative_rt=peak.rt_s / self._main.rt_s if self._main and self._main.rt_s else None,
            relative_response=self._compute_relative_response(peak),
            percent=percent,
            reported=reported,
            limit=self._format_limit(peak.name),
            flags=sort_flags(flags),
        )

    def _sum_rows(self, name: str, rows: list[Impurity]) -> FormulaValue:
        """Return the summed percentage of `rows` and its SD, as the formula value `name`."""
        if not self._main:
            reason = f"{self._settings.main} was not found"
            return FormulaValue(name=name, value=None, sd=None, unit="%", flags=(), reason=reason)
        value = math.fsum(row.percent or 0 for row in rows)
        # Each peak is also in the denominator, which reduces the sum's sensitivity to its noise.
        included_rows = set(rows)
        sensitivities = {
            peak: (row in included_rows) - value / 100 for row, peak in self._peaks_by_row.items()
        }
        errors = [
            100
            * sensitivity
            * self._compute_weight(peak)
            / self._total_weight
            * self._compute_relative_sd(peak)
            for peak, sensitivity in (sensitivities | {self._main: value / 100}).items()
        ]
        sd = math.hypot(*errors)
        flags = sort_flags(flag for row in rows for flag in row.flags)
        return FormulaValue(
            name=name,
            value=value,
            sd=sd if math.isfinite(sd) else None,
            unit="%",
            flags=flags,
            reason=None,
        )

    def _compute_relative_sd(self, peak: Peak) -> float:
        value, sd = (peak.amount, peak.amount_sd) if self._by_amount else (peak.area, peak.area_sd)
        return sd / value if value and sd is not None else math.nan


def _estimate_min_reportable_area(result: Result, main: Peak) -> float:
    """Return the smallest area at which an impurity as wide as `main` is detected and reported."""
    outline = result.details.outlines[result.peaks.index(main)]
    sigma_s = main.area / main.height / math.sqrt(2 * math.pi)
    step_s = float(outline.time_s[1] - outline.time_s[0])
    matched_sd = outline.slow_noise * math.sqrt(2 * math.sqrt(math.pi) * sigma_s * step_s)
    settings = (result.method or DEFAULT_METHOD).integration
    event_thresholds = [
        event.area or (event.height or 0) * main.area / main.height for event in settings.events
    ]
    return max(_DETECTION_SDS * matched_sd, settings.min_area, *event_thresholds)


def _get_relative_response(name: str | None, main: str | None, method: Method) -> float:
    """Return the method's response of compound `name` relative to the `main` compound."""
    factor = method.get_factor(name)
    is_direct = not factor.like or factor.like.casefold() == (main or "").casefold()
    source_response = 1.0 if is_direct else method.get_factor(factor.like).relative_response
    return factor.relative_response * source_response
