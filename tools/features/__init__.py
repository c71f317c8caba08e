"""The cases of bench_features.py. Each of these modules has a list named CASES."""

MODULE_NAMES = [
    "analysis",
    "files",
    "reports",
    "calibration",
    "numerics",
    "sites",
    "workbench",
]
