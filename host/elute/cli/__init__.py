"""The `elute` command. Each subcommand is a module, and exceptions become messages here."""

import io
import logging
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from elute.cli.command import Command, Verbose, wrap_command
from elute.cli.logs import enable_verbose_logging, log_to_stderr
from elute.cli.option_names import format_option
from elute.cli.output import print_message
from elute.cli.stdout import StdoutClosedError, guard_stdout
from elute.model.errors import EluteError
from elute.model.internal_errors import log_internal_error
from elute.model.parameters import use_parameter_formatter
from elute_shared import __version__

_logger = logging.getLogger(__name__)

# The commands by section of `elute --help`, each with a summary of up to 24 characters.
_COMMAND_SECTIONS: dict[str, dict[str, str]] = {
    "Getting started": {
        "demo": "Run a simulated example",
        "init": "Write a method to edit",
    },
    "Acquisition": {
        "flash": "Install the firmware",
        "qualify": "Qualify a new board",
        "doctor": "Check the board and ADC",
        "watch": "Show the live signal",
        "run": "Inject, record, report",
        "sequence": "Run a sequence",
        "plan": "Plan multiplexing",
        "gas-standard": "Prepare a gas standard",
    },
    "Peaks, amounts and instrument studies": {
        "open": "Open the workbench",
        "analyze": "Integrate any file",
        "edit": "Integrate manually",
        "audit": "List the edits",
        "deconvolve": "Decode or sharpen",
        "calibrate": "Create a calibration",
        "mdl": "Method detection limits",
        "two-eluent": "Amounts, no standards",
        "inspect": "Show how a file is read",
        "export": "Write CSV, ANDI or ASM",
        "detector": "Filter, rate, ratio...",
        "column": "Van Deemter, isotherm...",
    },
    "Monitoring": {
        "monitor": "Repeat, with alarms",
        "serve": "Show a site's live page",
        "modbus-map": "List its Modbus map",
        "deploy": "Run the board standalone",
        "sync": "Collect its logbook",
        "collect": "Receive boards' uplinks",
        "history": "List a site's cycles",
        "invalidate": "Void or restore a span",
        "report": "Report site statistics",
        "import": "Add old runs to a site",
        "reprocess": "Reanalyse a site",
        "health": "Check its instrument",
    },
}


_COMMAND_NAMES = [name for commands in _COMMAND_SECTIONS.values() for name in commands]
_MODULE_NAMES = {"import": "import_runs", "open": "workbench"}


class _LazyCommandGroup(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return _COMMAND_NAMES

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        """Import only `cmd_name`. If it is unknown, import all, so that Typer can suggest one."""
        for name in [cmd_name] if cmd_name in _COMMAND_NAMES else _COMMAND_NAMES:
            self.commands[name] = _load_command(name)
        return self.commands.get(cmd_name)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """List two commands on each line, to fit an 80 by 24 terminal."""
        lines = ["Usage: elute COMMAND [OPTIONS]      Elute, an open chromatography data system"]
        for section, commands in _COMMAND_SECTIONS.items():
            cells = [f"  {name:<13}{summary:<24}" for name, summary in commands.items()]
            lines += [
                section,
                *("".join(cells[index : index + 2]).rstrip() for index in range(0, len(cells), 2)),
            ]
        lines += ["Start with `elute demo`. See also `elute COMMAND --help` and `elute --version`."]
        formatter.write("\n".join(lines))


_TYPER_SETTINGS: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}
app = typer.Typer(cls=_LazyCommandGroup, no_args_is_help=True, **_TYPER_SETTINGS)


def _load_command(name: str) -> Any:
    """Import the command `name`.

    Its module defines either a function with the module's name, or a group as `COMMANDS`.
    """
    module_name = _MODULE_NAMES.get(name, name.replace("-", "_"))
    module = import_module(f"{__name__}.{module_name}")
    is_group = hasattr(module, "COMMANDS")
    command_app = typer.Typer(
        name=name,
        help=module.HELP if is_group else None,
        no_args_is_help=is_group,
        **_TYPER_SETTINGS,
    )
    if is_group:
        for function in module.COMMANDS:
            command_app.command(cls=Command)(wrap_command(function, name))
    else:
        command_app.command(name, cls=Command)(wrap_command(getattr(module, module_name), name))
    return typer.main.get_command(command_app)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"elute {__version__}")
        raise typer.Exit


@app.callback()
def _handle_global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
    verbose: Verbose = False,
) -> None:
    if verbose:
        enable_verbose_logging()


def main() -> None:
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # the parent process closed this stream
            setattr(sys, name, Path(os.devnull).open(mode))  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy console lacks some characters
    with log_to_stderr(), use_parameter_formatter(format_option):
        _run_app()


def _run_app() -> None:
    """Run the command, and convert any exception to a message and an exit status."""
    try:
        with guard_stdout():
            app(prog_name="elute")
    except EluteError as error:
        _logger.debug("The command failed", exc_info=True)
        print_message(f"error: {error}")
        sys.exit(error.exit_status)
    except MemoryError:
        _logger.info("The command ran out of memory", exc_info=True)
        print_message(
            "error: the computer ran out of memory. Close other programs, or split the file."
        )
        sys.exit(1)
    except StdoutClosedError:
        sys.exit(1)
    except Exception as error:
        print_message(f"error: {log_internal_error(error, 'running the command')}")
        sys.exit(1)
