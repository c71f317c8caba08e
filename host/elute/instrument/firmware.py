"""The files that make up the firmware, compiled for a given board."""

import hashlib
import subprocess
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

lazy import mpy_cross

from elute.model.errors import EluteError

PACKAGES = ("elute_shared", "elute_board")
MAIN_FILE = "main.py"
CONFIG_FILE = "elute.json"
BUILD_ID_FILE = "elute_board/build_id"  # main.py reads it
_BUILD_ID_DIGITS = 12

# sys.implementation._mpy: the version in bits 0-7, the sub-version in 8-9, the processor in 10-13.
_MPY_VERSION = 6 | 3 << 8
_PROCESSORS = {4: "armv6m", 7: "armv7emsp", 11: "rv32imc"}


def _find_package_directory(package: str) -> Path:
    spec = find_spec(package)
    assert spec is not None
    assert spec.origin is not None
    return Path(spec.origin).parent


def _find_sources() -> dict[str, Path]:
    """Return each source file by its path on the board."""
    sources = {}
    for package in PACKAGES:
        directory = _find_package_directory(package)
        for source in sorted(directory.rglob("*.py")):
            sources[source.relative_to(directory.parent).as_posix()] = source
    in_wheel = _find_package_directory("elute") / "firmware" / MAIN_FILE
    in_checkout = _find_package_directory("elute_board").parent / MAIN_FILE
    sources[MAIN_FILE] = in_wheel if in_wheel.exists() else in_checkout
    return sources


@cache
def compute_build_id() -> str:
    """Return a hash of the firmware's source, which can change while its version does not.

    It is the same on every computer: line endings and the compiler have no part in it.
    """
    digest = hashlib.sha256()
    for name, source in sorted(_find_sources().items()):
        digest.update(f"{name}\0{source.read_text(encoding='utf-8')}\0".encode())
    return digest.hexdigest()[:_BUILD_ID_DIGITS]


def compile_firmware_files(mpy_abi: int) -> dict[str, bytes]:
    """Return each file's contents by its path on the board, with main.py last.

    Modules are compiled for `mpy_abi` (`sys.implementation._mpy`), or left as source if mpy-cross
    does not support it.
    """
    processor = _PROCESSORS.get(mpy_abi >> 10 & 0xF) if mpy_abi & 0x3FF == _MPY_VERSION else None
    files = {BUILD_ID_FILE: compute_build_id().encode()}
    for name, source in _find_sources().items():
        if processor and name != MAIN_FILE:
            compiled_name = name.removesuffix(".py") + ".mpy"
            files[compiled_name] = _compile_module(source, compiled_name, processor)
        else:
            files[name] = source.read_bytes()
    return files


def _compile_module(source: Path, name: str, processor: str) -> bytes:
    """Return the bytecode of `source`, with `name` as its file name in tracebacks.

    The board has already interned `name`, so it uses no more heap.
    """
    if find_spec("mpy_cross") is None:
        raise EluteError(
            "flashing needs mpy-cross, which is not installed, and has no build for ARM64 Windows. "
            "Flash once from x64 Python, which runs there too, or from another computer."
        )
    with tempfile.TemporaryDirectory() as temporary_directory:
        output_path = Path(temporary_directory) / "out.mpy"
        arguments = (f"-march={processor}", "-s", name, "-o", str(output_path), str(source))
        process = mpy_cross.run(*arguments, stderr=subprocess.PIPE, text=True)
        stderr = process.communicate()[1]
        if process.returncode:
            raise EluteError(f"mpy-cross could not compile {name}: {stderr} Reinstall Elute.")
        return output_path.read_bytes()
