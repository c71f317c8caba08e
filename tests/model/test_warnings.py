import json
import math
import pickle
import re
from pathlib import Path

import numpy as np

import elute
from elute.model.json_text import to_json
from elute.model.warnings import Code

TIME_S = np.arange(0, 60, 0.1)
SIGNAL = np.exp(-((TIME_S - 30) ** 2) / 2) + np.random.default_rng(0).normal(0, 1e-3, TIME_S.size)


def test_warnings_and_codes_have_matching_indices(tmp_path):
    method = tmp_path / "m.toml"
    method.write_text('[[compound]]\nname = "late"\nrt_s = 50\nlimits.min_plates = 9\n')
    trace = elute.Trace(TIME_S, SIGNAL.clip(max=0.5), warnings=("Custom warning.",))
    result = elute.analyze(trace, method)
    fields = pickle.loads(pickle.dumps(result)).to_dict()
    assert fields["warning_codes"] == ["other", "clipped", "not_found", "outside_limits"]
    assert fields["warnings"] == [str(warning) for warning in result.warnings]
    assert fields["warnings"][0] == "Custom warning."
    assert "late" in fields["warnings"][2]
    assert {type(text) for text in fields["warnings"] + fields["warning_codes"]} == {str}


def test_blank_warning_keeps_its_code():
    blank = elute.Trace(TIME_S, 0 * SIGNAL, warnings=(Code.FILE_TRUNCATED("Cut."),))
    fields = elute.analyze(elute.Trace(TIME_S, SIGNAL), blank=blank).to_dict()
    assert fields["warning_codes"] == ["file_truncated"]
    (text,) = fields["warnings"]
    assert "blank" in text
    assert text.endswith("Cut.")


def test_the_manual_lists_every_code_and_no_other():
    page = (Path(__file__).parents[2] / "docs/reference/warnings.md").read_text("utf-8")
    first_cells = "".join(re.findall(r"^\|([^|]*)", page, re.M))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(Code)


def test_non_finite_numbers_are_serialized_as_null():
    text = to_json({"a": [1.5, math.nan], "b": (np.float64("inf"),)})
    assert json.loads(text, parse_constant=str) == {"a": [1.5, None], "b": [None]}


def test_origin_set_by_a_script_is_exported(tmp_path):
    origin = {"Sample": "tap", "Injected": "2026-03-01 14:30:00+00:00"}
    trace = elute.Trace(TIME_S, SIGNAL, origin=origin | {"Vial": "7"})
    assert trace.origin == origin | {"Vial": "7"}
    elute.export(trace, tmp_path / "a.cdf", to="cdf")
    assert origin.items() <= elute.read(tmp_path / "a.cdf").origin.items()
