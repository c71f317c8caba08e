import json
import math

import numpy as np
import pytest
from scipy import signal, sparse
from scipy.sparse.linalg import spsolve

import elute
from elute.files.native.toml_file import parse_method
from support.injections import list_codes

TABLE_F2 = [
    (0.1155, 3.16, 3.22, 1.026, 1.022),
    (0.2309, 9.82, 9.92, 1.138, 1.111),
    (0.4619, 25.29, 23.63, 1.528, 1.419),
    (0.8083, 49.42, 38.99, 2.215, 1.987),
]


@pytest.mark.parametrize(
    ("ratio", "wider_percent", "lower_percent", "asymmetry_5", "asymmetry_10"), TABLE_F2
)
def test_rc_distortion_matches_kadjo_table(
    ratio, wider_percent, lower_percent, asymmetry_5, asymmetry_10
):
    actual = elute.sampling_advice(3, time_constant_s=3 * ratio).values
    assert (actual["wider_percent"], actual["lower_percent"]) == pytest.approx(
        (wider_percent, lower_percent), abs=0.035
    )
    assert (actual["asymmetry_5"], actual["asymmetry_10"]) == pytest.approx(
        (asymmetry_5, asymmetry_10), abs=0.0015
    )
    assert actual["rate_hz"] == pytest.approx(max(5, 2 / (3 * ratio)))


def test_bandwidths_match_kadjo():
    actual = elute.sampling_advice(2).values
    bandwidths = [2 * actual[f"bandwidth_{fraction}_hz"] for fraction in ("95", "99", "99_9")]
    assert bandwidths == pytest.approx([0.62, 0.87, 1.15], abs=0.01)


def build_filtered_square_wave(kind, noise=0.002, seed=0):
    """Each filter's constant is 0.5 s, and the sampling rate is 100 Hz."""
    time_s = np.arange(0, 36, 0.01)
    wave = (time_s % 12 > 6) * 1.0
    pole = math.exp(-0.01 / 0.5)
    if kind.endswith("rc"):
        for _ in range(1 + (kind == "two_rc")):
            wave = signal.lfilter([1 - pole], [1, -pole], wave)
    else:
        windows = {
            "moving_average": np.ones(50),
            "hamming": signal.windows.hamming(50, sym=False),
            "gaussian": signal.windows.gaussian(301, 50 / 2.3548),
        }
        wave = signal.lfilter(windows[kind] / windows[kind].sum(), 1, wave)
    return elute.Trace(
        time_s, 7 - 3 * (wave + np.random.default_rng(seed).normal(0, noise, wave.size))
    )


@pytest.mark.parametrize("kind", ["rc", "two_rc", "moving_average", "gaussian", "hamming"])
def test_step_response_identifies_filter_type(kind):
    study = elute.step_response(build_filtered_square_wave(kind))
    actual = study.values
    assert actual["filter"] == kind
    assert study.warnings == ()
    assert actual.get("time_constant_s", actual.get("width_s")) == pytest.approx(0.5, rel=0.01)
    if kind == "rc":
        assert actual["rise_s"] == pytest.approx(2.2 * 0.5, rel=0.01)


def test_inconclusive_step_response_is_reported():
    noisy_study = elute.step_response(build_filtered_square_wave("gaussian", 0.05))
    assert noisy_study.warnings[0].code == "imprecise"
    time_s = np.arange(500.0)
    noise = np.random.default_rng(0).normal(0, 1e-3, 500)
    for values, message in (
        (noise, "no step"),
        (noise + np.exp(-(((time_s - 250) / 20) ** 2)), "no step"),
        (noise + (time_s > 250), "rate"),
    ):
        with pytest.raises(elute.InputError, match=message):
            elute.step_response(elute.Trace(time_s, values))
    ringing = signal.lfilter(*signal.cheby1(4, 2, 0.05), time_s > 150)
    ringing_study = elute.step_response(elute.Trace(time_s, ringing + noise))
    assert "lack_of_fit" in list_codes(ringing_study.warnings)


@pytest.mark.parametrize(
    ("disk", "gap", "ring", "depth_um"),
    [(400, 300, 215, 600), (355, 400, 800, 926), (1485, 800, 350, 1660)],
)
def test_safe_depth_matches_kadjo_probes(disk, gap, ring, depth_um):
    actual = elute.ring_disk_probe(disk_um=disk, gap_um=gap, ring_um=ring).values
    assert actual["safe_depth_um"] == pytest.approx(depth_um, rel=0.025)


def compute_network_conductance(size):
    """Return the conductance of a disk, gap and ring of equal widths, by finite differences.

    The radius and the conductivity are 1.
    """
    radius = (np.arange(size) + 0.5) / size
    radial_step = sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size))
    axial_step = sparse.diags([-1.0, 1.0], [0, 1], (2 * size - 1, 2 * size))
    face_area = 2 * np.pi * radius
    radial_conductance = (
        radial_step.T @ sparse.diags(2 * np.pi * np.arange(1, size) / size) @ radial_step
    )
    network = sparse.kron(sparse.eye(2 * size), radial_conductance) + sparse.kron(
        axial_step.T @ axial_step, sparse.diags(face_area)
    )
    electrode_conductance, disk_conductance = np.zeros((2, 2 * size * size))
    electrode_conductance[:size] = 2 * face_area * ((radius < 1 / 3) | (radius > 2 / 3))
    disk_conductance[:size] = 2 * face_area * (radius < 1 / 3)
    return disk_conductance @ (
        1 - spsolve((network + sparse.diags(electrode_conductance)).tocsc(), disk_conductance)
    )


def test_cell_constant_matches_resistor_network():
    exact = 2 * compute_network_conductance(120) - compute_network_conductance(60)
    actual = elute.ring_disk_probe(disk_um=1000, gap_um=1000, ring_um=1000).values
    assert actual["cell_constant_per_cm"] == pytest.approx(1 / (exact * 0.3), rel=0.005)


def test_probe_parameters_are_fitted_to_measurements(tmp_path, elute_cli):
    rows = [
        f"{depth_um / 1000};{42.2 * (1 - 0.01 ** (depth_um / 1420)):.2f}"
        for depth_um in range(0, 1800, 200)
    ]
    (tmp_path / "p.csv").write_text(
        "\n".join(["Depth (mm);Conductance (µS)", *rows]).replace(".", ","), "cp1252"
    )
    actual = json.loads(
        elute_cli("detector", "probe", "p.csv", "--conductivity-us-per-cm", 70, "--json").stdout
    )
    assert actual["safe_depth_um"] == pytest.approx(1420, rel=0.002)
    assert actual["cell_constant_per_cm"] == pytest.approx(70 / 42.2, rel=0.001)
    assert actual["warnings"] == []


@pytest.mark.parametrize(
    ("percent", "per_cm", "percent_at_5_cm"), [(57.9, 0.0360, 16.5), (32.9, 0.0166, 8.0)]
)
def test_membrane_transfer_matches_kadjo(percent, per_cm, percent_at_5_cm):
    actual = elute.membrane_transfer(percent, 24, new_length_cm=5).values
    assert actual["transfer_per_cm"] == pytest.approx(per_cm, abs=5e-5)
    assert actual["transferred_percent"] == pytest.approx(percent_at_5_cm, abs=0.05)


def test_simulated_membrane_transfers_expected_fraction_and_resolves_better_cocurrent(tmp_path):
    text = elute.write_example(tmp_path / "m.toml", "weak-acids").read_text("utf-8")
    actual = {}
    for flow in ("cocurrent", "countercurrent"):
        method = parse_method(text.replace('flow = "cocurrent"', f'flow = "{flow}"'), "m")
        elute.run(method, tmp_path / f"{flow}.elute", port="sim")
        sulfide, cyanide = elute.analyze(
            elute.read(tmp_path / f"{flow}.elute", channel="receiver")
        ).peaks
        assert (sulfide.area, cyanide.area) == pytest.approx((-72 * 0.579, -60 * 0.329), rel=0.01)
        actual[flow] = cyanide.resolution
    assert actual["cocurrent"] > 1.05 * actual["countercurrent"]


def build_detector_trace(heights, delay_s=0.0, times_s=(40, 75, 130), step_s=0.1):
    time_s = np.arange(0, 200, step_s)
    peaks = sum(
        height * np.exp(-(((time_s - rt_s - delay_s) / 1.5) ** 2) / 2)
        for height, rt_s in zip(heights, times_s, strict=True)
    )
    return elute.Trace(
        time_s, 1 + time_s / 500 + peaks + np.random.default_rng(1).normal(0, 1e-3, time_s.size)
    )


def test_two_channels_are_aligned_and_divided():
    study = elute.compare_channels(
        build_detector_trace((1, 2, 3)), build_detector_trace((4, 0, -1.5), 7.3, step_s=0.25)
    )
    assert study.values["delay_s"] == pytest.approx(7.3, abs=0.02)
    assert study.warnings == ()
    assert [row["ratio"] for row in study.points] == [
        pytest.approx(4, rel=0.01),
        None,
        pytest.approx(-0.5, rel=0.01),
    ]
    _, time_s, ratio, _ = study._plots[1].series[0]
    assert ratio[np.abs(time_s - 40) < 2.5] == pytest.approx(4, rel=0.02)


def test_undetermined_delay_warns():
    study = elute.compare_channels(
        build_detector_trace((1, 1, 1)), build_detector_trace((0, 1, 0), 5)
    )
    assert study.warnings[0].code == "alignment_uncertain"
    study = elute.compare_channels(
        build_detector_trace((1, 1, 1)), build_detector_trace((0, 1, 0), 5), delay_s=40
    )
    assert [bool(row["ratio"]) for row in study.points] == [True, False, False]
    assert study.warnings == ()


def test_method_delay_aligns_both_channels(tmp_path):
    text = '[acquisition]\nduration_s = 30\n[[channel]]\nname = "a"\n[[channel]]\nname = "b"\n'
    text += 'delay_s = 4\n[[compound]]\nname = "x"\nrt_s = 15\n[simulation]\ndelay_s = 4.2\n'
    first = elute.run(parse_method(text, "m"), tmp_path / "r.elute", port="sim")
    second = elute.read(tmp_path / "r.elute", channel="b")
    assert elute.analyze(second).peaks[0].rt_s == pytest.approx(15.2, abs=0.01)
    assert elute.compare_channels(first, second).values["delay_s"] == pytest.approx(4.2, abs=0.01)
