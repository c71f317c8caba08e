"""The results of `elute qualify`."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from elute.model.trace import Floats
from elute.model.warnings import CodedWarning, serialize_warnings
from elute_shared import __version__


@dataclass(frozen=True)
class CheckResult:
    """The result of one check. `found` describes what was measured."""

    name: str
    passed: bool | None  # None if it was skipped
    found: str
    remedy: str  # what to do if it failed or was skipped
    value: float | None = None
    limit: float | None = None
    unit: str = ""

    @property
    def status_text(self) -> str:
        return {True: "passed", False: "FAILED", None: "skipped"}[self.passed]


def check_upper_limit(name: str, value: float, limit: float, unit: str, remedy: str) -> CheckResult:
    """Return the result of check `name`, which passes if `value` is at most `limit`."""
    value_text, limit_text = (
        f"{number:,.0f}" if number >= 100 else f"{round(number, 4):.3g}"
        for number in (value, limit)
    )
    description = f"{value_text} {unit}; at most {limit_text}"
    return CheckResult(name, bool(value <= limit), description, remedy, float(value), limit, unit)


class CapturedSignal(NamedTuple):
    time_s: Floats
    volts: Floats
    mistimed_count: int  # mistimed samples, plus blocks that follow a loss


@dataclass(frozen=True, eq=False)
class Qualification:
    time: str
    facts: dict[str, str]  # about the board and the computer
    circuit: str
    checks: tuple[CheckResult, ...]
    warnings: tuple[CodedWarning, ...]
    peaks: CapturedSignal | None

    @property
    def passed(self) -> bool:
        return all(check.passed is not False for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        """Return the results as a JSON-serializable dict."""
        return {
            "passed": self.passed,
            "time": self.time,
            **self.facts,
            "elute_version": __version__,
            "checks": [asdict(check) for check in self.checks],
            **serialize_warnings(self.warnings),
        }
