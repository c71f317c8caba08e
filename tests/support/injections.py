"""Simulated injections of known volume. A peak's height is 1 for 1 mM injected at 10 µL."""

import elute
from support.standards import RT_S, make_band

SECOND_RT_S = 130


def simulate_injection(standards_factory, amount, volume_ul, second_amount=0):
    """Return a trace that states `volume_ul`. The second compound elutes at SECOND_RT_S."""
    scale = volume_ul / 10
    trace = standards_factory.inject(
        amount * scale, second_amount * scale * make_band(rt_s=SECOND_RT_S)
    )
    return trace.with_provenance(injection_volume_ul=volume_ul)


def save_with_header(path, trace):
    """Write `trace` as a Chromeleon text export, whose header states its injection volume."""
    lines = [
        "File Path\tchrom://test",
        "",
        "Injection Information:",
        f"Injection Volume (µl)\t{trace.provenance.injection_volume_ul}",
        "",
        "Chromatogram Data Information:",
        f"Data Points\t{trace.time_s.size}",
        "Signal Unit\tmAU",
        "",
        "Chromatogram Data:",
        "Time (min)\tStep (s)\tValue (mAU)",
    ]
    for time_s, value in zip(trace.time_s, trace.signal, strict=True):
        lines.append(f"{time_s / 60:.8f}\t0.2\t{value:.6f}")
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def write_standards(standards_factory, levels, internal_amount=0, unit="mM"):
    """Write a standards table of (amount, volume in µL) `levels`. Its traces state no volume."""
    lines = ["file,compound,rt_s,amount,unit,injection_volume_ul"]
    for index, (amount, volume_ul) in enumerate(levels):
        trace = simulate_injection(standards_factory, amount, volume_ul, internal_amount)
        name = standards_factory.save(f"std{index}.csv", trace).name
        lines.append(f"{name},x,{RT_S},{amount},{unit},{volume_ul}")
        if internal_amount:
            lines.append(f"{name},istd,{SECOND_RT_S},{internal_amount},µg,")
    path = standards_factory.directory / "standards.csv"
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def calibrate_levels(standards_factory, levels, **options):
    return elute.calibrate(write_standards(standards_factory, levels), **options)


def list_codes(warnings):
    return [warning.code for warning in warnings]
