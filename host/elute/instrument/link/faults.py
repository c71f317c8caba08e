"""Error messages, with cause and remedy, for the board's fault codes."""

from elute.instrument.planning.converters import get_converter
from elute.model.board_config import Adc, BoardConfig
from elute_shared import faults

_MESSAGE_TEMPLATES = {
    faults.VALVE_OVERDUE: (
        "an output's timer did not fire ({detail}), so the board returned every output to its rest "
        "state. Power-cycle the board."
    ),
    faults.ON_TOO_LONG: (
        "the requested timing would hold output {detail} allowed by its max_on_s. Shorten the on "
        "time, or increase max_on_s in the board configuration if the valve is rated for it."
    ),
    faults.COILS_OVERLAP: (
        "the requested timing would leave output {detail} for its coil pulse (coil_s), so both "
        "coils would be energized at once. Increase the interval between its transitions."
    ),
    faults.INTERRUPTED: (
        "the firmware was interrupted, probably by another program on the port. "
        "Close Thonny, mpremote or any serial terminal."
    ),
    faults.DEPLOYED: (
        "the board is deployed, and is running standalone cycles. Download them with `elute sync`, "
        "and end the deployment with `elute deploy --stop`."
    ),
    faults.UNSYNCED: (
        "the board holds {detail} cycle(s) that have not been synced. "
        "Run `elute sync --db SITE.db` first."
    ),
    faults.LOW_SUPPLY: (
        "the supply fell below min_supply_v ({detail}). The board returned its outputs to their "
        "rest state, and runs no cycles until the supply recovers. Charge or change the battery."
    ),
    faults.BUSY: "the board is busy with another run. Retry when it has ended.",
    faults.BAD_COMMAND: "the board rejected the setting {detail!r}. Report this as a bug in Elute.",
}
_DEFAULT_TEMPLATE = (
    "the firmware failed ({code}: {detail}). Outputs are at rest. Run `elute flash` and retry."
)
_REFLASH_HINT = "For another ADC or other pins, run `elute flash --board FILE`."


def describe_fault(code: str, detail: str, config: BoardConfig) -> str:
    """Return the error message for fault `code` and its `detail`, naming the pins in `config`."""
    if code == faults.ADC_READBACK:
        return _describe_readback_failure(config.adc, detail)
    if code == faults.ADC_SILENT:
        return _describe_data_timeout(config.adc, detail)
    if code == faults.NO_SUCH_RUN:
        cause = (
            "its watchdog, or another program, reset it. If this recurs, check that each valve "
            "coil has a flyback diode"
            if detail == "watchdog"
            else "it lost power or was reset. Check its supply and USB cable"
        )
        return f"the board restarted during the run: {cause}."
    return _MESSAGE_TEMPLATES.get(code, _DEFAULT_TEMPLATE).format(code=code, detail=detail)


def _describe_readback_failure(adc: Adc, detail: str) -> str:
    if adc.chip == "ads1115":
        bus = f"I2C{adc.sda_pin >> 1 & 1}"
        wiring = f"SDA is on GP{adc.sda_pin}, SCL on GP{adc.scl_pin}, and ADDR selects that address"
    else:
        bus = f"SPI{adc.sck_pin >> 3 & 1}"
        wiring = (
            f"SCLK is on GP{adc.sck_pin}, DIN on GP{adc.mosi_pin}, DOUT on GP{adc.miso_pin} "
            f"and CS on GP{adc.select_pin}"
        )
    return (
        f"no {get_converter(adc).name} answered on {bus} ({detail}). "
        f"Check that the module has power, and that {wiring}. {_REFLASH_HINT}"
    )


def _describe_data_timeout(adc: Adc, detail: str) -> str:
    wiring = {
        "ads1220": f"DRDY is on GP{adc.ready_pin}, that CLK is tied to ground",
        "ads1256": f"DRDY is on GP{adc.ready_pin}, that PDWN is tied high",
        "ads1115": f"ALRT is on GP{adc.ready_pin}, that SDA and SCL are connected",
    }.get(adc.chip)
    advice = (
        f"Check that {wiring}, and that the module has power." if wiring else "Restart the board."
    )
    return (
        f"the ADC is silent: the {get_converter(adc).name} accepted its settings but sends no "
        f"data-ready signal ({detail}). {advice}"
    )
