"""Transfer through a membrane to a second detector (Kadjo 2017, app. E)."""

import math

import numpy as np

from elute.model.study import Plot, PlotSeries, Quantity, Study


def compute_transfer(percent: float, length_cm: float, new_length_cm: float | None) -> Study:
    """Return the transfer coefficient of a membrane that transfers `percent` in `length_cm`.

    If `new_length_cm` is given, also predict the transfer for that length.
    """
    per_cm = -math.log(1 - percent / 100) / length_cm
    quantities = {"transfer_per_cm": Quantity("Transfer coefficient, a", per_cm, None, "1/cm")}
    if new_length_cm:
        new_percent = -100 * math.expm1(-per_cm * new_length_cm)
        quantities["transferred_percent"] = Quantity(
            f"Transferred in {new_length_cm:g} cm", new_percent, None, "%"
        )
    lengths_cm = np.linspace(0, 1.2 * max(2 * length_cm, new_length_cm or 0), 200)
    series = [
        PlotSeries("measured", np.array([length_cm]), np.array([percent]), "points"),
        PlotSeries("predicted", lengths_cm, -100 * np.expm1(-per_cm * lengths_cm)),
    ]
    return Study(
        "Membrane transfer",
        quantities,
        _plots=[Plot("Length (cm)", "Transferred (%)", series, from_zero=True)],
        _note=(
            "The fraction transferred is 1 − exp(−a L), at the same flow rate and in either "
            "direction."
        ),
    )
