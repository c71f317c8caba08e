"""Behaviour shared by all commands: `--verbose`, the log file and input protection."""

import inspect
from collections import Counter
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from elute.cli.logs import enable_verbose_logging, get_log_path, start_log_file
from elute.cli.output import print_message
from elute.files.access import register_inputs, track_inputs
from elute.model.errors import InputError
lazy from elute.files.output import validate_output_path

_OUTPUT_PARAMETERS = ("out", "report", "periods_out", "new_file")
_LONG_RUNNING_COMMANDS = (
    "import",
    "monitor",
    "open",
    "reprocess",
    "run",
    "sequence",
    "serve",
    "sync",
    "watch",
)

Verbose = Annotated[
    bool, Option("--verbose", help="Log each step, and the traceback of any error.")
]


class Command(TyperCommand):
    """Warns if a single-valued option is repeated."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, parsed_options = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter[Any](parsed_options).items():
            if count > 1 and not (option.multiple or option.is_flag):
                last_value = values[option.name]
                print_message(
                    f"warning: {option.opts[0]} was given {count} times. Only {last_value!r} is "
                    "used."
                )
        return super().parse_args(ctx, args)


def wrap_command(command: Callable[..., None], command_name: str) -> Callable[..., None]:
    """Add `--verbose` and the log file to `command`, and protect its inputs from being replaced.

    Every path argument is an input, unless its parameter is in `_OUTPUT_PARAMETERS`.
    """

    @wraps(command)
    def run_command(*, verbose: bool, **arguments: Any) -> None:
        if verbose:
            enable_verbose_logging()
        if command_name in _LONG_RUNNING_COMMANDS:
            _open_log_file(command_name, arguments)
        outputs = [arguments[name].absolute() for name in _OUTPUT_PARAMETERS if arguments.get(name)]
        if len(set(outputs)) < len(outputs):
            raise InputError(f"two outputs have the same path, {outputs[0].name}. Rename one.")
        with track_inputs():
            for name, value in arguments.items():
                for item in value if isinstance(value, list | tuple) else [value]:
                    if isinstance(item, Path) and name not in _OUTPUT_PARAMETERS:
                        register_inputs(item)
            command(**arguments)

    # Typer derives the options from the signature.
    signature = inspect.signature(command)
    verbose_parameter = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Verbose
    )
    parameters = [*signature.parameters.values(), verbose_parameter]
    vars(run_command)["__signature__"] = signature.replace(parameters=parameters)
    return run_command


def _open_log_file(command_name: str, arguments: dict[str, Any]) -> None:
    # One computer may run several monitors, and a service account may have no home directory.
    site_path = arguments["db"] if command_name == "monitor" else None
    if site_path:
        validate_output_path(site_path)
    path = get_log_path(command_name, site_path)
    try:
        if not site_path:
            path.parent.mkdir(parents=True, exist_ok=True)
        start_log_file(path, command_name)
    except OSError as error:
        print_message(
            f"warning: cannot write the log file {path}: {error.strerror}. Continuing without it."
        )
