"""Measures the supply voltage, and sleeps between cycles while USB is disconnected."""

from elute_shared.viper import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from elute_board.devices import Devices

# A Pico's GPIOs for sensing USB power (VBUS) and the supply (VSYS).
_VBUS_PIN = const(24)
_VSYS_PIN = const(29)
_VSYS_DIVIDER = const(3)
_VSYS_GATE_PIN = const(25)  # Pico W only, which senses VBUS only through its radio
_REFERENCE_V = const(3.3)
_READING_COUNT = const(4)
# A pin edge should end a sleep. If it does not, this bounds the delay, and is far below
# the watchdog timeout.
_MAX_SLEEP_MS = const(200)
_MIN_SLEEP_MS = const(10)
_DISCHARGE_US = const(10)  # ten time constants of 10 kOhm and 100 pF
# Writing _ROSC here makes the watchdog reset the ring oscillator too (RP2040 data sheet, 2.13.5).
_PSM_WDSEL_SET = const(0x40012008)
_ROSC = const(1)


class Power:
    def __init__(self, devices: "Devices") -> None:
        machine = devices.machine
        wiring = devices.wiring["supply"] or {}
        name = devices.name
        self._machine = machine
        self._clock = devices.clock
        pin = machine.Pin
        has_radio = " W " in name
        gpio = wiring.get("pin")
        self._adc = machine.ADC(gpio or _VSYS_PIN)
        self._gate = pin(_VSYS_GATE_PIN, pin.OUT, value=0) if has_radio and not gpio else None
        self._volts_per_count = (
            (wiring.get("divider") or _VSYS_DIVIDER) * _REFERENCE_V / 0xFFFF / _READING_COUNT
        )
        usb_gpio = wiring.get("usb_pin")
        if usb_gpio is None and "Pico" in name and not has_radio:
            usb_gpio = _VBUS_PIN
        self._usb = None if usb_gpio is None else pin(usb_gpio, pin.IN)
        self._usb_gpio = usb_gpio or 0
        self._set_input_enabled = devices.set_input_enabled
        self._contact = devices.contact.is_open
        # In MicroPython 1.26, USB can hang after a sleep. Before 1.29 the RP2350's watchdog stops
        # during a sleep, and the RP2040's would lock the chip up unless _ROSC is set, as in 1.29.
        self._is_rp2040 = "RP2350" not in name
        self.is_sleep_safe = not devices.is_older_than(27 if self._is_rp2040 else 29)
        self.senses_usb = bool(self._usb)

    def read_supply_v(self) -> float:
        if self._gate:
            self._gate(1)
            self._clock.sleep_us(500)
        total = 0
        for _ in range(_READING_COUNT):
            irq_state = self._machine.disable_irq()  # a run may be reading the same ADC
            reading = self._adc.read_u16()
            self._machine.enable_irq(irq_state)
            total += reading
        if self._gate:
            self._gate(0)
        return float(total * self._volts_per_count)

    def sleep(self, wait_ms: int, until_contact: bool) -> bool:
        """Sleep for `wait_ms`, or until USB connects or, if `until_contact`, the start contact
        closes.

        Return False if the board must stay awake. No interrupt or timer may be active.
        """
        usb = self._usb
        contact = self._contact
        if not (usb and self.is_sleep_safe) or wait_ms < _MIN_SLEEP_MS:
            return False
        # Erratum RP2350-E9 could otherwise hold the pin high after USB is unplugged.
        self._set_input_enabled(self._usb_gpio, False)
        self._clock.sleep_us(_DISCHARGE_US)
        self._set_input_enabled(self._usb_gpio, True)
        if usb():
            return False
        if self._is_rp2040:
            self._machine.mem32[_PSM_WDSEL_SET] = _ROSC
        usb.irq(_wake, usb.IRQ_RISING, hard=True)
        if until_contact:
            contact.irq(_wake, contact.IRQ_FALLING, hard=True)
        while wait_ms > 0 and not usb() and (contact() or not until_contact):
            self._machine.lightsleep(min(wait_ms, _MAX_SLEEP_MS))
            wait_ms -= _MAX_SLEEP_MS
        usb.irq(None)
        contact.irq(None)
        return True


def _wake(_pin: object) -> None:
    """Do nothing. A pin wakes the board only if it has an interrupt handler."""
