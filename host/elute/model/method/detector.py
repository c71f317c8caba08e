"""The sections of a method that describe a channel's detector, and a chopped light source."""

from typing import Literal, Self

from pydantic import Field, model_validator

from elute.model.method.region import Positive
from elute.model.section import Name, Section

# For each kind: its required keys, and its optional keys.
_KEYS: dict[str, tuple[set[str], set[str]]] = {
    "absorbance": (set(), {"lit_v", "dark_v"}),
    "refractive-index": ({"riu_per_v"}, {"eluent_index", "solute_index"}),
    "conductivity": ({"us_per_v", "cell_constant_per_cm"}, {"equivalent_conductance"}),
    "cd": ({"lit_v"}, {"lock_in_gain", "absorbance", "imbalance", "dissymmetry"}),
    "fdcd": (set(), {"lock_in_gain", "imbalance", "achiral"}),
    "critical-angle": ({"lit_v", "window_index", "eluent_index", "polarisation"}, {"dark_v"}),
    "michelson": ({"lit_v"}, {"dark_v", "flicker_percent"}),
}
_NONZERO_KEYS = ("riu_per_v", "us_per_v", "lock_in_gain", "dissymmetry")

# The units that each quantity may be given in, the usual one first.
_ABSORBANCE = ("AU", "mAU", "µAU")
_INDEX = ("RIU", "µRIU")
_BY_VOLUME = ("v/v", "ppm")
_CONDUCTIVITY = ("µS/cm", "nS/cm", "mS/cm")
_EQUIVALENTS = ("mN", "µN")
_DICHROIC_LIGHT = ("V(CD)", "µV(CD)")  # distinct from V, so that it is never converted twice


class Detector(Section):
    """Converts volts at the ADC to a detector's unit. Each key names the kinds that take it.
    See docs/how-to/detectors.md.
    """

    kind: Literal[
        "absorbance",
        "refractive-index",
        "conductivity",
        "cd",
        "fdcd",
        "critical-angle",
        "michelson",
    ]
    """`"absorbance"`, `"refractive-index"`, `"conductivity"`, `"cd"`, `"fdcd"`, `"critical-angle"`
    or `"michelson"`.
    """
    lit_v: float | None = Field(None, ge=-1e12, le=1e12)
    """Reading with the full beam; for `michelson`, with one arm. Required for that, `cd` and
    `critical-angle`; optional for `absorbance`.
    """
    dark_v: float = Field(0.0, ge=-100, le=100)
    """Reading with the beam blocked: `absorbance`, `critical-angle`, `michelson`."""
    riu_per_v: float | None = None
    """Refractive index units per volt. Required for `refractive-index`."""
    eluent_index: float | None = Field(None, ge=1, le=3)
    """Refractive index of the eluent, 1 to 3. Required for `critical-angle`, and with
    `solute_index`.
    """
    solute_index: float | None = Field(None, ge=1, le=3)
    """`refractive-index`: the solute's index, 1 to 3, to report a volume fraction."""
    us_per_v: float | None = None
    """Conductance in µS per volt. Required for `conductivity`."""
    cell_constant_per_cm: float | None = Field(None, ge=1e-6, le=1e9)
    """Cell constant. Required for `conductivity`."""
    equivalent_conductance: float | None = Field(None, ge=-2000, le=2000)
    """`conductivity`: in S·cm²/equivalent, to report a concentration."""
    lock_in_gain: float = 1.0
    """`cd`, `fdcd`: gain of the lock-in amplifier."""
    absorbance: float = Field(0.0, ge=0, le=1)
    """`cd`: background absorbance, 0 to 1 AU."""
    imbalance: float | None = Field(None, gt=-1, lt=1)
    """`cd`, `fdcd`: beam imbalance ΔI₀/I₀, between −1 and 1."""
    dissymmetry: float | None = Field(None, ge=-2, le=2)
    """`cd`: Δε/ε, within ±2, to estimate the error from `imbalance`."""
    achiral: Name | None = None
    """`fdcd`: a compound under whose peak the imbalance is measured."""
    window_index: float | None = Field(None, ge=1, le=5)
    """Refractive index of the cell window, above the eluent's and up to 5. Required for
    `critical-angle`.
    """
    polarisation: Literal["s", "p"] | None = None
    """`"s"` or `"p"`. Required for `critical-angle`."""
    flicker_percent: float = Field(1.0, gt=0, le=100)
    """`michelson`: source flicker, for the detection limit."""

    @property
    def units(self) -> tuple[str, ...]:
        if self.kind == "conductivity":
            return _EQUIVALENTS if self.equivalent_conductance else _CONDUCTIVITY
        if self.kind in ("refractive-index", "critical-angle"):
            return _BY_VOLUME if self.solute_index else _INDEX
        return _DICHROIC_LIGHT if self.kind == "fdcd" else _ABSORBANCE

    def requires_channel(self, other: Detector | None) -> bool:
        """Return True if this detector's conversion reads the channel whose detector is `other`.

        FDCD needs the other channel's fluorescence, and CD is corrected by its absorbance.
        """
        is_absorbance = other is not None and other.kind == "absorbance"
        return self.kind == "fdcd" or (self.kind == "cd" and is_absorbance)

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        keys = self.model_fields_set
        required, optional = _KEYS[self.kind]
        self._check_keys(self.kind, required, optional)
        if self.kind == "fdcd" and {"achiral", "imbalance"} <= keys:
            raise ValueError(
                "imbalance is measured from the achiral peak. Keep either achiral or imbalance"
            )
        if self.kind == "refractive-index" and len(keys & optional) == 1:
            raise ValueError("a volume fraction needs both eluent_index and solute_index")
        return self

    @model_validator(mode="after")
    def _validate_values(self) -> Self:
        for key in (*_NONZERO_KEYS, "equivalent_conductance"):
            if (value := getattr(self, key)) is not None and not 1e-15 < abs(value) < 1e15:
                raise ValueError(f"{key} cannot be {value:g}. Check it")
        if self.lit_v is not None and abs(self.lit_v - self.dark_v) < 1e-9:
            raise ValueError("lit_v equals dark_v. Measure it with the light on")
        if self.solute_index and self.solute_index == self.eluent_index:
            raise ValueError("solute_index equals eluent_index, which gives no signal. Check both")
        if self.window_index and self.window_index <= (self.eluent_index or 0):
            raise ValueError("there is a critical angle only if window_index is above eluent_index")
        return self


class Chopper(Section):
    """Switches a light source, so that the board records light minus dark.
    See docs/how-to/detectors.md.
    """

    output: Name
    """An output of the board configuration."""
    rate_hz: Positive | None = None
    """Cycles per second: the acquisition's `rate_hz` if omitted, or a multiple of it."""
    # The default suits the input filter in docs/how-to/wiring.md.
    settle_s: float = Field(0.012, ge=0, le=0.2)
    """Conversions are discarded for this time after each switch, up to 0.2 s. Allow 7 time
    constants of the amplifier and input filter.
    """
