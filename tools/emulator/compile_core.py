"""Recompiles rp2040py's processor core with the fast paths of fast_core.h.

The original calls into Python several times an instruction. Its wheel includes the C source, and
Python prefers a module that is built for its own version to the wheel's, which is built for the
limited API. Without a C compiler, the emulator works at its original speed.
"""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path

import rp2040py

_SOURCE_PATH = Path(rp2040py.__file__).parent / "native" / "_cortex_m0_core.c"
_HEADER_PATH = Path(__file__).with_name("fast_core.h")
# Each pattern in the source that Cython generated, and its replacement.
_PATCHES = {
    r"/\* #### Code section: module_code ### \*/": f'#include "{_HEADER_PATH.name}"',
    r"(?<=CortexM0Core\.execute_instruction = ).*;": "execute_instructions;",
    r"\(\(struct \w+ \*\)\w+->rp2040->__pyx_vtab\)->(?=(read|write)_uint)": "",
    r"__pyx_f_\w+_bit_([su]32)(?=\()": r"cast_to_\1",
    r"__pyx_f_\w+_check_condition(?=\(__pyx_v_core)": "is_condition_met",
    # The registers are always allocated, as a contiguous array.
    r"!\w+->registers\.memview": "0",
    r"\w+->registers\.strides\[0\]": "sizeof(uint32_t)",
    # `bl_taken` is a debugger's callback, which does nothing by default.
    r"__Pyx_INCREF\(__pyx_v_core->bl_taken\);(?s:.*?)(?=/\* \")": "",
}


def patch_source(source: str) -> str:
    for pattern, replacement in _PATCHES.items():
        source, match_count = re.subn(pattern, replacement, source)
        if not match_count:
            raise SystemExit(f"{_SOURCE_PATH} has no match for {pattern!r}. Update _PATCHES.")
    return source


def compile_core() -> None:
    """Compile the extension module, unless it is up to date or there is no compiler."""
    output_path = _SOURCE_PATH.with_suffix(sysconfig.get_config_var("EXT_SUFFIX"))
    modified_s = max(_HEADER_PATH.stat().st_mtime, Path(__file__).stat().st_mtime)
    if output_path.exists() and output_path.stat().st_mtime > modified_s:
        return
    command = shlex.split(sysconfig.get_config_var("LDSHARED") or "")
    if not command or not shutil.which(command[0]):
        return
    source = patch_source(_SOURCE_PATH.read_text(encoding="utf-8"))
    temporary_path = output_path.with_suffix(f".{os.getpid()}")
    command += ["-O2", "-fPIC", "-w", "-DNDEBUG", "-DCYTHON_ATOMICS=0"]
    command += ["-I", sysconfig.get_path("include"), "-I", str(_HEADER_PATH.parent)]
    command += ["-o", str(temporary_path), "-xc", "-"]
    if not subprocess.run(command, input=source.encode(), check=False).returncode:
        temporary_path.replace(output_path)


if __name__ == "__main__":
    compile_core()
