"""Simulated chromatograms with known truth, for measuring and fitting the integrator."""
