"""`doctor`, `watch`, and a run of two channels."""

import json

import pytest

import elute
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.inputs import DetectorConnection
from support.rigs import RampDetector, is_every_output_low, make_simulated_board


@pytest.fixture
def plug_in(monkeypatch):
    def connect_board(board):
        monkeypatch.setattr("elute.instrument.connection.SerialPort", lambda name: board)
        return board

    return connect_board


@pytest.mark.parametrize("chip", ["ads1220", "ads1256", "ads1115"])
@pytest.mark.parametrize("mains_hz", [50, 60])
def test_doctor_measures_hum_without_switching_outputs(plug_in, chip, mains_hz):
    board = plug_in(
        make_simulated_board(
            DetectorConnection(RampDetector(0.5)), config={"adc": {"chip": chip}}, noise_seed=0
        )
    )
    board.inputs.hum_v = 0.002 * 2**0.5
    board.inputs.mains_hz = mains_hz + 0.2
    (reading,) = elute.doctor(port="COM1").channels
    assert reading.mains_hz == mains_hz
    assert reading.hum_v == pytest.approx(0.002, rel=0.03)
    assert reading.mean_v == pytest.approx(0.5, abs=1e-4)
    assert not any(board.pins.values())


def test_doctor_measures_noise_at_method_rate_without_false_hum(plug_in, tmp_path):
    plug_in(make_simulated_board(DetectorConnection(Chromatograph([], noise_v_in_1_s=1e-4))))
    (tmp_path / "m.toml").write_text("[acquisition]\nrate_hz = 100")
    actual = elute.doctor(tmp_path / "m.toml", port="COM1")
    assert actual.channels[0].noise_v == pytest.approx(1e-4 * 100**0.5, rel=0.15)
    assert actual.channels[0].hum_v is None
    assert actual.warnings == ()


@pytest.mark.parametrize(("rate_hz", "is_advised"), [(20, False), (100, True)])
def test_doctor_warns_of_hum_only_if_unfiltered(plug_in, tmp_path, rate_hz, is_advised):
    plug_in(
        make_simulated_board(DetectorConnection(RampDetector(0.5)), noise_seed=0)
    ).inputs.hum_v = 0.002
    (tmp_path / "m.toml").write_text(f"[acquisition]\nrate_hz = {rate_hz}")
    warnings = elute.doctor(tmp_path / "m.toml", port="COM1").warnings
    assert any("mains_hz = 50" in warning for warning in warnings) == is_advised


def test_doctor_pulses_an_output_even_with_no_adc(plug_in):
    board = plug_in(make_simulated_board())
    board.adc.exchange = lambda *_: 0
    actual = elute.doctor(port="COM1", pulse="Divert", pulse_s=1.25)
    (on_s, _), (off_s, _) = board.pins[7]
    assert off_s - on_s == pytest.approx(1.25, abs=1e-5)
    assert actual.pulsed == "divert"
    assert actual.channels == ()
    assert board.edges == []
    assert "no ADS1220 answered" in actual.fault
    assert is_every_output_low(board)


def test_doctor_prints_text_and_json(elute_cli):
    assert "ADS1220: working" in elute_cli("doctor", "--port", "sim").stdout
    actual = json.loads(elute_cli("doctor", "--port", "sim", "--json").stdout)
    assert actual["pins"]["GP8"] == "the start input"
    assert actual["channels"][0]["saturated"] is False
    refused = elute_cli("doctor", "--port", "sim", "--pulse", "oven")
    assert refused.returncode == 2
    assert "no output called 'oven'" in refused.stderr


def test_watch_shows_each_channel_and_runs_no_event(plug_in, tmp_path):
    board = plug_in(
        make_simulated_board(
            DetectorConnection(RampDetector(0.5)), DetectorConnection(RampDetector(3.0), 2, 3)
        )
    )
    progress_by_channel = {}
    board.throttle_to_real_time = lambda: None
    method = elute.write_example(tmp_path / "m.toml", "valves")
    elute.watch(
        lambda p: progress_by_channel.update({p.channel: p}), method, port="COM1", duration_s=100
    )
    assert progress_by_channel["conductivity"].signal[-1] == pytest.approx(50)
    assert progress_by_channel["conductivity"].clipped is False
    assert progress_by_channel["UV"].clipped
    assert progress_by_channel["UV"].time_s == pytest.approx(100, abs=0.2)
    assert not any(board.pins.values())


def test_watch_prints_lines_into_a_pipe(elute_cli, tmp_path):
    lines = elute_cli("watch", "--port", "sim", "--duration-s", "1").stdout.splitlines()
    assert len(lines) >= 4
    assert float(lines[0].split("\t")[2].removesuffix(" V")) == pytest.approx(0.02, abs=0.001)
    assert list(tmp_path.iterdir()) == []


def test_run_of_two_channels_names_and_reports_each(elute_cli, tmp_path):
    elute.write_example(tmp_path / "m.toml", "valves")
    (tmp_path / "b.toml").write_text('[adc]\nchip = "ads1256"')
    process = elute_cli(
        "run", "m.toml", "--port", "sim", "--board", "b.toml", "--out", "r.elute", "--json"
    )
    first = json.loads(process.stdout)
    (second,) = first["other_channels"]
    assert first["signal_unit"] == "uS"
    assert second["signal_unit"] == "mAU"
    assert [(p["name"], round(p["rt_s"], 1)) for p in first["peaks"] + second["peaks"]] == [
        ("chloride", 35),
        ("nitrate", 62),
        ("nitrate", 64.5),
    ]
    assert first["warnings"] == second["warnings"] == []
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(text in page for text in ("Peaks: UV", "backflush on", "ADS1256, AIN2-AIN3"))
    assert "Summary of" not in page
    again = json.loads(elute_cli("analyze", "r.elute", "--channel", "uv", "--json").stdout)
    assert again["peaks"] == second["peaks"]
