"""Parameter names in messages, in the syntax of the interface that the user works in.

A message names a parameter by its Python keyword, through `format_parameter`. The command line and
the workbench each install a formatter, which translates the keyword to an option or a page label.
"""

from collections.abc import Callable, Generator
from contextlib import contextmanager
from contextvars import ContextVar

type ParameterValue = str | float | bool | None
type ParameterFormatter = Callable[[str, ParameterValue], str]


def format_keyword(name: str, value: ParameterValue) -> str:
    """Return the parameter `name`, with `value` unless that is None, as a Python keyword."""
    if value is None:
        return f"`{name}`"
    return f"`{name}={value!r}`"


_formatter: ContextVar[ParameterFormatter] = ContextVar("formatter", default=format_keyword)


def format_parameter(name: str, value: ParameterValue = None) -> str:
    """Return the parameter `name` as the user would enter it, such as `--port sim`.

    `name` is a keyword of a public function. `value` is the value to recommend, if any. Call this
    when the message is built, never at import time.
    """
    return _formatter.get()(name, value)


def get_parameter_formatter() -> ParameterFormatter:
    """Return the current formatter, so that a worker process can use the same one."""
    return _formatter.get()


@contextmanager
def use_parameter_formatter(formatter: ParameterFormatter) -> Generator[None]:
    """Format parameters with `formatter` in the current context."""
    with _formatter.set(formatter):
        yield
