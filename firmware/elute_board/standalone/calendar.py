"""Tracks the board's uptime, and its estimate of the Unix time."""

from elute_board.ticks import ticks_add, ticks_diff
from elute_shared import records
from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.hardware import Clock
    from elute_board.standalone.ds3231 import Ds3231

_SYNC_INTERVAL_MS = const(600_000)
_TOLERANCE_S = const(60)  # allowed difference between the crystal and the battery-backed clock
_MS_PER_DRIFT_SECOND = const(10_000_000)  # plus 100 ppm of the time since they last agreed


class Calendar:
    """Counts from `last_known_s` until the host or the battery-backed clock `chip` sets the
    time.
    """

    def __init__(self, clock: "Clock", last_known_s: int, boot: int, chip: "Ds3231 | None") -> None:
        self.boot = boot  # identifies the boot that the uptime counts from
        self._clock = clock
        self._ticks = clock.ticks_us()
        self._chip = chip
        self._boot_time_s = last_known_s
        self._uptime_ms = self._next_sync_ms = self._last_sync_ms = 0
        self.is_set = self._must_set_chip = False
        self.chip_fault = ""

    def get_uptime_ms(self) -> int:
        """Return the uptime. Call this at least every 8 minutes, before the ticks wrap."""
        elapsed_ms = ticks_diff(self._clock.ticks_us(), self._ticks) // 1000
        self._ticks = ticks_add(self._ticks, 1000 * elapsed_ms)
        self._uptime_ms += elapsed_ms
        return self._uptime_ms

    def set(self, time_s: int) -> None:
        self._boot_time_s = time_s - self.get_uptime_ms() // 1000
        self.is_set = True
        self._must_set_chip = True
        self._next_sync_ms = 0

    def sync(self) -> None:
        """Write a newly set time to the battery-backed clock, or else read it.

        Call only between runs.
        """
        if not self._chip or self.get_uptime_ms() < self._next_sync_ms:
            return
        tolerance_s = _TOLERANCE_S + (self._uptime_ms - self._last_sync_ms) // _MS_PER_DRIFT_SECOND
        self._next_sync_ms = self._uptime_ms + _SYNC_INTERVAL_MS
        uptime_s = self._uptime_ms // 1000
        try:
            if self._must_set_chip:
                self._chip.set(self.get_time_s(uptime_s))
                self._must_set_chip = False
            time_s = self._chip.read()
        except OSError:
            self.chip_fault = records.CLOCK_SILENT
            return
        offset_s = time_s - self.get_time_s(uptime_s)
        if not time_s or offset_s < -tolerance_s or (self.is_set and offset_s > tolerance_s):
            self.chip_fault = records.CLOCK_WRONG
        else:
            self._boot_time_s = time_s - uptime_s
            self.is_set = True
            self.chip_fault = ""
            self._last_sync_ms = self._uptime_ms

    def get_time_s(self, uptime_s: int) -> int:
        """Return the Unix time at `uptime_s`."""
        return self._boot_time_s + uptime_s
