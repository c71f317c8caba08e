"""Draw the manual's schematics as SVG files in docs/images."""

from collections.abc import Callable
from pathlib import Path

import schemdraw
from schemdraw import Drawing
from schemdraw import elements as elm

_OUTPUT_DIRECTORY = Path(__file__).parents[1] / "docs" / "images"
Point = tuple[float, float]
# A factory, not an instance: schemdraw places an element when the next one is created.
Part = Callable[[], elm.Element2Term]
_WIRE = (elm.Line, "")


def _draw_net_label(position: Point, text: str, side: str = "left") -> None:
    """Draw a terminal. Terminals with the same `text` are connected."""
    elm.Dot(open=True).at(position).label(text, loc=side)


def _draw_title(position: Point, text: str) -> None:
    elm.Label().at(position).label(text, halign="left", fontsize=13)


def _draw_to_ground(part: Part, position: Point, text: str) -> None:
    end = part().at(position).down(2).label(text, loc="bottom").idot().end
    elm.Ground().at(end)


def _draw_series(position: Point, *parts: tuple[Part, str]) -> list[Point]:
    """Draw `parts` in series from left to right, and return the end point of each."""
    ends = []
    for part, text in parts:
        position = part().at(position).right(2.6).label(text).end
        ends.append(position)
    return ends


def _draw_module(
    position: Point, name: str, left: list[str], right: list[str], width: float = 5
) -> None:
    """Draw a module. Each item of `left` and `right` is "PIN_NAME:NET_LABEL"."""
    pins = [
        elm.IcPin(name=pin.partition(":")[0], anchorname=f"{side}{index}", side=side)
        for side, side_pins in (("L", left), ("R", right))
        for index, pin in enumerate(reversed(side_pins))
    ]
    height = 0.75 * max(len(left), len(right)) + 0.5
    box = (
        elm.Ic(pins=pins, size=(width, height), lsize=11)
        .at(position)
        .theta(0)
        .label(name, loc="top")
    )
    for side, side_pins, label_side in (("L", left, "left"), ("R", right, "right")):
        for index, pin in enumerate(reversed(side_pins)):
            _draw_net_label(getattr(box, f"{side}{index}"), pin.partition(":")[2], label_side)


def _draw_analog_input(
    x: float, y: float, title: str, upper_resistance: str, lower_resistance: str
) -> None:
    _draw_title((x - 2, y + 1.5), title)
    _draw_net_label((x, y), "signal +")
    divided, filtered, end = _draw_series(
        (x, y), (elm.Resistor, upper_resistance), (elm.Resistor, "4.7 kΩ"), _WIRE
    )
    _draw_net_label(end, "AIN0", "right")
    _draw_net_label((x, y - 2), "signal −")
    common, filtered_common, end = _draw_series((x, y - 2), _WIRE, (elm.Resistor, "4.7 kΩ"), _WIRE)
    _draw_net_label(end, "AIN1", "right")
    elm.Resistor().endpoints(divided, common).label(lower_resistance).dot().idot()
    elm.Capacitor().endpoints(filtered, filtered_common).label("100 nF", loc="bottom").dot().idot()
    elm.Ground().at(common)


def _draw_contact_closure(x: float, y: float, pin: str, contact: str) -> None:
    _draw_net_label((x, y), pin)
    junction, anode = _draw_series((x, y), _WIRE, (elm.Resistor, "330 Ω"))
    _draw_to_ground(elm.Resistor, junction, "4.7 kΩ")
    coupler = elm.Optocoupler().right().anchor("anode").at(anode).label("PC817", loc="top")
    elm.Ground().at(coupler.cathode)
    _draw_net_label(elm.Line().at(coupler.collector).right(0.8).end, contact, "right")
    _draw_net_label(elm.Line().at(coupler.emitter).right(0.8).end, "common", "right")


def _draw_low_side_driver(x: float, y: float, pin: str, load: str) -> None:
    _draw_net_label((x, y), pin)
    junction = elm.Line().at((x, y)).right(0.8).end
    (gate,) = _draw_series(junction, (elm.Resistor, "220 Ω"))
    _draw_to_ground(elm.Resistor, junction, "4.7 kΩ")
    fet = elm.NFet().reverse().right().anchor("gate").at(gate).label("AO3400A", loc="right")
    elm.Ground().at(fet.source)
    coil = elm.RBox().at(fet.drain).up(2).label(load).idot().dot()
    diode_anode = elm.Line().at(fet.drain).right(1.2).end
    diode = elm.Diode().at(diode_anode).up(2).label("1N4007", loc="bottom")
    elm.Line().endpoints(diode.end, coil.end)
    _draw_net_label(elm.Line().at(coil.end).up(0.5).end, "12 V", "top")


_SPI_PINS = ["SCLK:GP18", "DIN:GP19", "DOUT:GP16", "CS:GP17", "DRDY:GP20"]
_ANALOG_PINS = ["AIN0:AIN0", "AIN1:AIN1", "AVDD, DVDD:3V3", "AVSS, DGND:GND", "CLK:GND"]


def draw_test_circuit() -> None:
    _draw_net_label((0, 0), "GP14")
    first, second, end = _draw_series((0, 0), (elm.Resistor, "47 kΩ"), _WIRE, _WIRE)
    _draw_to_ground(elm.Resistor, first, "47 kΩ")
    _draw_to_ground(elm.Capacitor, second, "10 µF")
    _draw_net_label(elm.Resistor().at(second).up(2).label("330 kΩ", loc="bottom").end, "3V3", "top")
    _draw_net_label(end, "AIN0", "right")
    _draw_net_label((end[0], -1.5), "AIN1", "right")
    elm.Ground().at((end[0], -1.5))
    _draw_net_label((11.5, 0), "GP15")
    _draw_net_label(_draw_series((11.5, 0), (elm.Resistor, "1 kΩ"))[0], "GP8", "right")


def draw_bench_instrument() -> None:
    _draw_analog_input(0, 0, "The instrument's 10 V output", "49.9 kΩ", "10 kΩ")
    _draw_module((14, -3), "ADS1220 module", _ANALOG_PINS, _SPI_PINS)
    _draw_title((-2, -4.5), "A Valco two-position actuator: one contact closure for each direction")
    _draw_contact_closure(0, -6, "GP2", "INJECT")
    _draw_contact_closure(13, -6, "GP3", "LOAD")
    _draw_title((-2, -10.3), "Start, from a manual valve or an autosampler")
    _draw_net_label((0, -11.7), "3V3")
    junction, end = _draw_series((0, -11.7), (elm.Resistor, "4.7 kΩ"), (elm.Resistor, "1 kΩ"))
    _draw_to_ground(elm.Switch, junction, "contact")
    _draw_net_label(end, "GP8", "right")
    _draw_title((11, -10.3), "To start the instrument's own oven or gradient")
    _draw_contact_closure(13, -11.7, "GP6", "remote START")


def draw_portable_instrument() -> None:
    _draw_title((-2, 8), "Power")
    _draw_net_label((0, 6.5), "12.8 V LiFePO4")
    (fused,) = _draw_series((0, 6.5), (elm.Fuse, "5 A"))
    _draw_net_label(elm.Line().at(fused).up(0.7).idot().end, "12 V", "top")
    regulated, end = _draw_series(fused, (elm.RBox, "R-78E5.0"), (elm.Schottky, "1N5817"))
    _draw_net_label(elm.Line().at(regulated).up(0.7).idot().end, "5 V", "top")
    _draw_net_label(end, "VSYS", "right")
    _draw_net_label((13, 6.5), "12 V")
    junction, second, end = _draw_series((13, 6.5), (elm.Resistor, "47 kΩ"), _WIRE, _WIRE)
    _draw_to_ground(elm.Resistor, junction, "10 kΩ")
    _draw_to_ground(elm.Capacitor, second, "100 nF")
    _draw_net_label(end, "GP28", "right")
    _draw_analog_input(0, 1.5, "piD-TECH eVx lamp and sensor, on 5 V", "10 kΩ", "20 kΩ")
    _draw_module((14, -1.7), "ADS1220 module", _ANALOG_PINS, _SPI_PINS)
    _draw_title((-2, -2.8), "The six-port valve's pilot solenoid, and the sample pump")
    _draw_low_side_driver(0, -7.7, "GP2", "solenoid")
    _draw_low_side_driver(13, -7.7, "GP3", "pump")
    _draw_title((-2, -11.3), "The column heater, switched only by its controller")
    left = ["Supply:12 V", "RS-485:a USB adapter on the computer"]
    right = ["Sensor:Pt100 on the column", "Output:relay, thermal fuse, heater"]
    _draw_module((7, -14.8), "Omron E5CC, 24 V model, behind a 12 to 24 V converter", left, right)


def draw_usb_sense() -> None:
    _draw_net_label((0, 0), "VBUS")
    junction, end = _draw_series((0, 0), (elm.Resistor, "4.7 kΩ"), _WIRE)
    _draw_to_ground(elm.Resistor, junction, "6.8 kΩ")
    _draw_net_label(end, "usb_pin", "right")


def main() -> None:
    schemdraw.use("svg")
    _OUTPUT_DIRECTORY.mkdir(exist_ok=True)
    drawings: dict[str, Callable[[], None]] = {
        "test-circuit": draw_test_circuit,
        "bench": draw_bench_instrument,
        "portable": draw_portable_instrument,
        "usb-sense": draw_usb_sense,
    }
    for name, draw in drawings.items():
        with Drawing(show=False, fontsize=11, bgcolor="white", margin=0.6) as drawing:
            draw()
        drawing.save(str(_OUTPUT_DIRECTORY / f"{name}.svg"), transparent=False)


if __name__ == "__main__":
    main()
