from datetime import datetime
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import elute
from elute.cli.options import Port, SimulatedBoard, SummaryJson
from elute.cli.output import print_json, print_message, print_warnings
from elute.files.output import find_unused_path
from elute.model.errors import BoardError, escape_control_characters
lazy from elute.instrument.qualification.outcome import CheckResult
lazy from elute.report.write import check_report_path


def qualify(
    port: Port = None,
    report: Annotated[
        Path | None, Option(help="Report (.html or .pdf); by default, named by the time.")
    ] = None,
    signal_pin: Annotated[int, Option(help="Spare pin that generates the test peaks.")] = 14,
    loop_pin: Annotated[int, Option(help="Spare pin that is connected to the start input.")] = 15,
    allow_return_pulse: Annotated[
        bool,
        Option(
            "--allow-return-pulse", help="Test the watchdog, though it pulses a two-coil valve."
        ),
    ] = False,
    as_json: SummaryJson = False,
    board: SimulatedBoard = None,
) -> None:
    """Qualify a board and its ADC on a test circuit, without a chromatograph."""
    report = report or find_unused_path(Path(f"qualify-{datetime.now():%Y%m%d-%H%M%S}.html"))
    check_report_path(report, overwrite=False)
    print_message("Qualifying the board, which takes about two minutes. No valve will be switched.")

    def on_check(check: CheckResult) -> None:
        print_message(f"{check.status_text:<9}{check.name:<20}{check.found}")
        if not check.passed:
            print_message(f"{'':<29}{check.remedy}")

    qualification = elute.qualify(
        port=port,
        board=board,
        signal_pin=signal_pin,
        loop_pin=loop_pin,
        allow_return_pulse=allow_return_pulse,
        on_check=on_check,
    )
    elute.write_report(qualification, report)
    print_warnings(qualification.warnings)
    if as_json:
        print_json(qualification.to_dict())
    else:
        print(
            escape_control_characters(
                f"The board {'passed' if qualification.passed else 'FAILED'}."
            )
        )
    print_message(f"Report: {report}")
    if not qualification.passed:
        raise Exit(BoardError.exit_status)
