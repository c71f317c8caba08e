"""The installed package works outside the checkout, with this environment's dependencies."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[2]
EXAMPLES = {
    "portable-gc": "m-xylene",
    "groundwater": "µS/cm",
    "weak-acids": "cyanide",
    "ion-pairing": "divert on",
    "chiral": "Δε/ε",
}
PROBE = """
import elute, elute_board, elute_shared
from elute.instrument.firmware import compile_firmware_files
paths = [elute.__file__, elute_board.__file__, elute_shared.__file__]
print(*paths, *compile_firmware_files(4870), sep="\\n")
"""


def run_process(*command, **options):
    process = subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", **options
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_elute_has_its_firmware_and_examples(tmp_path, route):
    if route == "wheel":
        run_process(
            sys.executable, "-m", "build", "--outdir", tmp_path, ROOT
        )  # by way of the sdist
        source = next(tmp_path.glob("*.whl"))
    elif shutil.which("git") and (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    run_process(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source)
    path = os.pathsep.join((str(site), sysconfig.get_path("purelib")))
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path, "PYTHONUTF8": "1"}}
    lines = run_process(
        sys.executable, "-S", "-c", PROBE, **away
    ).splitlines()  # -S: no editable install
    assert all(Path(line).is_relative_to(site) for line in lines[:3])
    assert {"main.py", "elute_board/adc/ads1220.mpy", "elute_shared/sums.mpy"} <= set(lines)
    assert {"page.js", "workbench.html", "cycle.html"} <= {
        p.name for p in site.glob("elute/web/**/*")
    }
    for example, word in EXAMPLES.items() if route == "wheel" else [("anions", "sulfate")]:
        run_process(sys.executable, "-S", "-m", "elute", "demo", example, **away)
        assert word in next(tmp_path.glob(f"*/{example}.html")).read_text("utf-8")
