"""The recompiled processor core behaves exactly as the one in rp2040py's wheel."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import rp2040py

SCRIPT_PATH = Path(__file__).with_name("print_core_state.py")
TOOLS_DIRECTORY = Path(__file__).parents[2] / "tools"


def run_script(package_directory):
    """Return the script's output, with the copy of rp2040py in `package_directory`."""
    paths = [package_directory.parent, TOOLS_DIRECTORY, *sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    return subprocess.check_output([sys.executable, SCRIPT_PATH], env=environment, timeout=300)


@pytest.mark.emulated
def test_memory_registers_and_cycle_count_equal_the_original_cores(tmp_path):
    installed_directory = Path(rp2040py.__file__).parent
    ignore = shutil.ignore_patterns(
        "*.c", f"_cortex_m0_core{sysconfig.get_config_var('EXT_SUFFIX')}"
    )
    original_directory = shutil.copytree(installed_directory, tmp_path / "rp2040py", ignore=ignore)
    expected = run_script(original_directory)
    assert f"{7**30 // -13} [-9, 2, 5] 0.841".encode() in expected
    assert run_script(installed_directory) == expected
