"""The progress bar of long commands. It is drawn on standard error, if that is a terminal."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

lazy from rich.console import Console
lazy from rich.progress import MofNCompleteColumn, Progress

from elute.model.progress import use_stage_listener

type ProgressCallback = Callable[[int, int], None]


def _create_bar() -> Progress:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True, soft_wrap=True)
    # Redirect standard output above the progress bar only if it is a terminal.
    return Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty())


@contextmanager
def show_progress(description: str = "Analysing") -> Generator[ProgressCallback]:
    """Yield a callback that takes the completed and the total count, and updates the bar."""
    if not sys.stderr.isatty():
        yield lambda _completed, _total: None
        return
    with _create_bar() as bar:
        task = bar.add_task(description, total=None)

        def update_bar(completed: int, total: int) -> None:
            if completed:
                bar.update(task, completed=completed, total=total)
            else:  # a new pass
                bar.reset(task, total=total)

        yield update_bar


@contextmanager
def show_stages() -> Generator[None]:
    """Show the progress of each stage of one run's analysis, from the first that is reported."""
    with ExitStack() as stack:
        start_bar = cache(lambda: stack.enter_context(_create_bar()))

        def update_bar(description: str, completed: int, total: int | None) -> None:
            bar = start_bar()
            if bar.tasks and bar.tasks[0].description != description:
                bar.remove_task(bar.task_ids[0])
            if not bar.tasks:
                bar.add_task(description, total=total)
            bar.update(bar.task_ids[0], completed=completed, total=total)

        if sys.stderr.isatty():
            stack.enter_context(use_stage_listener(update_bar))
        yield


def track_progress[Item](items: Iterable[Item], total: int) -> Iterator[Item]:
    """Yield `items`, with a progress bar of their `total` count, or of a single item's stages."""
    if total < 2:
        with show_stages():
            completed_items = list(items)
        yield from completed_items
        return
    with show_progress() as on_progress:
        on_progress(0, total)
        for count, item in enumerate(items, 1):
            yield item
            on_progress(count, total)
