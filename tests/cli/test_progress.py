"""The progress bar within the analysis of one run."""

import io
from functools import partial

import numpy as np
import pytest

import elute
from elute.cli.progress import show_stages


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def trace():
    time_s = np.arange(0, 200, 0.1)
    signal = np.random.default_rng(0).normal(0, 0.01, time_s.size)
    for rt_s in (50, 56, 120):
        signal += 10 * np.exp(-0.5 * ((time_s - rt_s) / 2) ** 2)
    return elute.Trace(time_s, signal)


@pytest.mark.parametrize(
    ("process", "description"),
    [
        (partial(elute.analyze, fit=True), "Fitting"),
        (partial(elute.deconvolve, time_constant_s=0.2), "Removing the response"),
    ],
)
def test_long_stage_is_shown_on_a_terminal(trace, monkeypatch, process, description):
    terminal = Terminal()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal)

    with show_stages():
        process(trace)

    assert description in terminal.getvalue()
    assert "0/2" in terminal.getvalue()


def test_stages_are_not_written_to_a_pipe(trace, capsys):
    with show_stages():
        elute.analyze(trace, fit=True)

    assert capsys.readouterr().err == ""
