from typer import Exit

import elute
from elute.cli.options import DataFile, Flow, SummaryJson, TimeUnit
from elute.cli.output import print_json
from elute.model.errors import InputError
lazy from elute.report.inspection import print_inspection


def inspect(
    file: DataFile,
    time_unit: TimeUnit = None,
    flow_ml_min: Flow = None,
    as_json: SummaryJson = False,
) -> None:
    """Show how a file is read, and the reason for each inference."""
    inspection = elute.inspect(file, time_unit=time_unit, flow_ml_min=flow_ml_min)
    if as_json:
        print_json(inspection)
    else:
        print_inspection(inspection)
    if all(channel["error"] for channel in inspection["channels"]):
        raise Exit(InputError.exit_status)
