"""ADC drivers: one `Converter` subclass for each chip."""

from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.adc.converter import Converter
    from elute_board.hardware import Clock, Machine, Wiring


def build_driver(machine: "Machine", clock: "Clock", wiring: "Wiring") -> "Converter":
    """Return the driver for the chip in `wiring`. Only that driver is imported, to save heap."""
    chip = wiring["chip"]
    if chip == "ads1220":
        from elute_board.adc.ads1220 import Ads1220

        return Ads1220(machine, clock, wiring)
    if chip == "ads1256":
        from elute_board.adc.ads1256 import Ads1256

        return Ads1256(machine, clock, wiring)
    if chip == "ads1115":
        from elute_board.adc.ads1115 import Ads1115

        return Ads1115(machine, wiring)
    from elute_board.adc.onchip import OnChip

    return OnChip(machine)
