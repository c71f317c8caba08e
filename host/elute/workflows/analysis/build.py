"""Builds an analysis context from the user's options."""

from elute.files.read import AxisOptions
from elute.model.errors import InputError
from elute.model.method import Method
from elute.model.parameters import format_parameter
from elute.model.plan import INTEGRATOR_VERSION
from elute.model.preparation import Preparation
from elute.model.warnings import CodedWarning
from elute.workflows.analysis.context import AnalysisContext
from elute.workflows.analysis.loader import Loader
from elute.workflows.analysis.options import NO_PREPARATION, Options
from elute.workflows.edit_logs import validate_edit_log_path
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.workflows.calibration.outdated import check_standard_areas


def build_context(options: Options, allow_new_edit_log: bool = False) -> AnalysisContext:
    """Load and validate the method, calibration and variables that `options` name.

    An edit log that `options` names must exist, unless `allow_new_edit_log` is set.
    """
    if not allow_new_edit_log:
        validate_edit_log_path(options.edits)
    loader = Loader(options)
    method = loader.load_method()
    calibration = loader.load_calibration()
    if calibration is None and options.preparation != NO_PREPARATION:
        _validate_uncalibrated_preparation(options.preparation, method)
    return AnalysisContext(
        options=options,
        loader=loader,
        method=method,
        calibration=calibration,
        preparation=options.preparation,
        variable_table=loader.load_variables(method),
        calibration_warnings=_check_integrator_version(calibration, options.axis),
    )


def _validate_uncalibrated_preparation(preparation: Preparation, method: Method | None) -> None:
    """Raise InputError if `preparation` would have no effect without a calibration."""
    if preparation.waited_s is not None or preparation.internal_standard_amount:
        raise InputError(
            f"{format_parameter('waited_s')} and {format_parameter('internal_standard_amount')} "
            f"apply only with a calibration. Specify {format_parameter('calibration')}."
        )
    if not (method and method.has_factors()):
        raise InputError(
            "a dilution or sample weight applies only to amounts. Specify "
            f"{format_parameter('calibration')}, or a {format_parameter('method')} with a "
            "response_factor."
        )


def _check_integrator_version(
    calibration: Calibration | None, axis: AxisOptions
) -> tuple[CodedWarning, ...]:
    """Return warnings if the current integrator may give the standards different areas."""
    if not calibration or calibration.integrator_version == INTEGRATOR_VERSION:
        return ()
    warnings = []
    for channel_calibration in calibration.channels:
        options = Options(
            method=channel_calibration.complete_method(None),
            channel=channel_calibration.channel,
            time_unit=axis.time_unit,
            flow_ml_min=axis.flow_ml_min,
        )
        if warning := check_standard_areas(channel_calibration, build_context(options)):
            warnings.append(warning)
    return tuple(dict.fromkeys(warnings))
