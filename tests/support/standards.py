"""Simulated standards and samples of known amount, and detector response functions."""

import numpy as np
from scipy.stats import exponnorm, norm

import elute

TIME_S = np.arange(0, 200, 0.2)
RT_S = 80.0
SIGMA_S = 2.0


def make_band(tail_sigmas=1.0, rt_s=RT_S, sigma_s=SIGMA_S):
    """Return a peak of height 1 on TIME_S, with its apex at `rt_s`."""
    if not tail_sigmas:
        return norm.pdf(TIME_S, rt_s, sigma_s) / norm.pdf(0, 0, sigma_s)
    offsets = np.linspace(0, 3, 3001)
    shape = exponnorm.pdf(offsets, tail_sigmas)
    return (
        exponnorm.pdf((TIME_S - rt_s) / sigma_s + offsets[shape.argmax()], tail_sigmas)
        / shape.max()
    )


def apply_linear_response(concentration):
    return concentration


def make_clipping_detector(level):
    return lambda concentration: np.minimum(concentration, level)


def apply_saturation(concentration):
    return concentration / (1 + concentration / 30)


def apply_quenching(concentration):
    """Return a fluorescence response that falls at high concentration: an M-shaped peak."""
    return concentration * np.exp(-concentration / 20)


def apply_titration(concentration):
    """Return a conductivity response that gives a W-shaped peak.

    The acid first neutralizes the basic eluent, then adds its own conductivity until the detector
    clips.
    """
    return np.minimum(np.where(concentration < 8, -concentration, 1.5 * concentration - 20), 30)


class StandardsFactory:
    """Simulates injections of compound x, and writes their traces and standards tables."""

    def __init__(
        self,
        directory,
        detector=apply_linear_response,
        noise=0.002,
        injection_sd=0.0,
        seed=0,
        shape=None,
    ):
        self.directory = directory
        self.detector = detector
        self.noise = noise
        self.injection_sd = injection_sd
        self.rng = np.random.default_rng(seed)
        self.shape = make_band() if shape is None else shape

    def inject(self, amount, interference=0.0):
        """Return the trace of `amount`, plus the concentration profile of any other compounds."""
        volume = 1 + self.rng.normal(0, self.injection_sd)
        signal = self.detector(volume * (amount * self.shape + interference))
        return elute.Trace(TIME_S, signal + self.rng.normal(0, self.noise, TIME_S.size))

    def save(self, name, trace):
        points = np.column_stack((trace.time_s, trace.signal))
        np.savetxt(self.directory / name, points, "%.8g", ",", header="time_s,signal", comments="")
        return self.directory / name

    def write_table(self, amounts, true_amounts=None, interference=0.0, more_rows=""):
        """Write a trace for each of `amounts` and their standards table, and return the table's
        path.

        `true_amounts` overrides the amounts that are actually injected.
        `more_rows` follows each row, and may contain {file}.
        """
        lines = ["file,compound,rt_s,amount,unit"]
        for index, (amount, true_amount) in enumerate(
            zip(amounts, true_amounts or amounts, strict=True)
        ):
            name = self.save(f"std{index}.csv", self.inject(true_amount, interference)).name
            lines += [f"{name},x,{RT_S},{amount},mM", more_rows.format(file=name)]
        (self.directory / "standards.csv").write_text("\n".join(lines))
        return self.directory / "standards.csv"

    def calibrate(self, amounts, **options):
        return elute.calibrate(self.write_table(amounts), **options)

    def measure(self, calibration, amount, interference=0.0, **options):
        """Inject `amount`, and return the quantified peak of compound x."""
        return find_named_peak(
            elute.analyze(self.inject(amount, interference), calibration=calibration, **options)
        )


def find_named_peak(result, name="x"):
    return next(peak for peak in result.peaks if peak.name == name)


def compute_rms_error_percent(measured, expected):
    return 100 * np.sqrt(np.mean((np.array(measured, dtype=float) / expected - 1) ** 2))
