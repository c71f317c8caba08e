"""Settings for a process that Elute owns: the command, or a worker."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import LazyLoader

_IMPORT_GC_THRESHOLD = 250_000  # above the number of objects that the analysis' imports allocate
_GC_THRESHOLD = 50_000
_MAX_REUSED_BLOCK_BYTES = 16_000_000


class _DeferringFinder:
    """Defers two NumPy modules until their first use. SciPy imports them, and never uses them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        if name not in ("numpy.f2py", "numpy.testing"):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
        return spec


def configure_process() -> None:
    """Tune threads, imports and memory for an analysis. Call it before NumPy is imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads slow these small matrices
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # finding them reads every package
    sys.meta_path.insert(0, _DeferringFinder())
    # Once a block this large is freed, glibc reuses the memory of smaller ones. Otherwise it
    # returns each temporary array to the system, and page faults take a tenth of an analysis.
    bytes(_MAX_REUSED_BLOCK_BYTES)
    gc.set_threshold(_IMPORT_GC_THRESHOLD)
    gc.callbacks.append(lambda _phase, _details: gc.set_threshold(_GC_THRESHOLD))
