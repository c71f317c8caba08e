"""Stops the simulated firmware from collecting the garbage of the whole host process."""

from importlib import import_module
from types import SimpleNamespace

_MODULES_THAT_COLLECT = (
    "board",
    "devices",
    "outputs.table_player",
    "run",
    "standalone.cycles",
    "standalone.results",
    "standalone.uplink_schedule",
    "uplink.wifi",
)


def disable_firmware_collections() -> None:
    """Make `gc.collect()` a no-op in the firmware's modules.

    They call it several times a run to limit fragmentation, which CPython does not need. Each call
    would traverse every object of the host's libraries.
    """
    for name in _MODULES_THAT_COLLECT:
        vars(import_module(f"elute_board.{name}"))["gc"] = SimpleNamespace(collect=lambda: None)
