"""Progress within the analysis of one run. It is ignored unless an interface listens to it."""

from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Takes the stage's description, and its completed and total counts. A total of None is unknown.
type StageListener = Callable[[str, int, int | None], None]

_listener = ContextVar[StageListener | None]("stage_listener", default=None)


@contextmanager
def use_stage_listener(listener: StageListener) -> Generator[None]:
    """Send progress to `listener` in the current context."""
    with _listener.set(listener):
        yield


def report_stage(description: str, completed: int = 0, total: int | None = None) -> None:
    """Report that `completed` of the `total` steps of a stage are done."""
    if listener := _listener.get():
        listener(description, completed, total)


def track_stage[Item](description: str, items: Collection[Item]) -> Iterator[Item]:
    """Yield `items`, and report each as one step of the stage `description`."""
    for completed, item in enumerate(items):
        report_stage(description, completed, len(items))
        yield item
