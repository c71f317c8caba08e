import io
import sys
from types import SimpleNamespace

import pytest

import elute
from elute.instrument import flash
from elute.instrument.firmware import BUILD_ID_FILE, compile_firmware_files
from elute.instrument.link import port


def test_reopen_finds_renamed_port_by_serial_number(monkeypatch):
    def set_ports(**serial_numbers):
        ports = [
            SimpleNamespace(device=name, serial_number=number)
            for name, number in serial_numbers.items()
        ]
        monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)

    opened_names = []
    monkeypatch.setattr(
        "serial.Serial", lambda name, *_, **__: opened_names.append(name) or io.BytesIO()
    )
    set_ports(COM3="ours")
    serial_port = port.SerialPort("COM3")
    set_ports(COM3="another")
    with pytest.raises(elute.BoardError, match="lost the board"):
        serial_port.reopen()
    set_ports(COM3="another", COM7="ours")
    serial_port.reopen()
    assert opened_names == ["COM3", "COM7"]


def test_termios_error_raises_board_error(monkeypatch):
    termios = pytest.importorskip("termios")

    def raise_io_error(*_, **__):
        raise termios.error(5, "Input/output error")

    monkeypatch.setattr("serial.Serial", lambda *_, **__: io.BytesIO())
    serial_port = port.SerialPort("COM3")
    monkeypatch.setattr("serial.Serial", raise_io_error)
    with pytest.raises(elute.BoardError, match="lost the board"):
        serial_port.reopen()
    with pytest.raises(elute.BoardError, match="cannot open COM3"):
        port.SerialPort("COM3")


def test_compiling_without_mpy_cross_raises(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpy_cross", None)
    with pytest.raises(elute.EluteError, match="x64 Python"):
        compile_firmware_files(4870)


def test_micropython_1_26_0_is_not_flashed():
    def create_board(*version):
        return SimpleNamespace(exec=lambda _: f'["rp2", {list(version)}, 4870]')

    assert flash._read_mpy_abi(create_board(1, 26, 1)) == 4870
    with pytest.raises(elute.BoardError, match=r"1\.26\.0, which can hang"):
        flash._read_mpy_abi(create_board(1, 26, 0))


def set_usb_devices(monkeypatch, *devices):
    ports = [SimpleNamespace(device=name, vid=vid, pid=5) for name, vid in devices]
    monkeypatch.setattr(port.list_ports, "comports", lambda: ports)


def test_single_pico_is_found_among_other_ports(monkeypatch):
    set_usb_devices(monkeypatch, ("COM1", None), ("COM4", 0x2E8A), ("COM5", 0x0403))
    assert port.find_board_port() == "COM4"


def test_two_picos_raise_error_listing_both(monkeypatch):
    set_usb_devices(monkeypatch, ("COM4", 0x2E8A), ("COM5", 0x2E8A))
    with pytest.raises(elute.BoardError, match="COM4, COM5"):
        port.find_board_port()


def test_flash_without_board_explains_micropython_install(monkeypatch):
    set_usb_devices(monkeypatch)
    with pytest.raises(elute.BoardError, match=r"micropython\.org.*BOOTSEL"):
        elute.flash()


@pytest.mark.parametrize("processor", [4, 7, 11], ids=["Pico", "Pico 2", "Pico 2 RISC-V"])
def test_firmware_compiles_for_each_pico(processor):
    files = compile_firmware_files(6 | 3 << 8 | processor << 10)
    assert files["elute_board/running_sum.mpy"][2] >> 2 == processor
    assert list(files)[-1] == "main.py"


def test_unsupported_mpy_version_gets_source():
    modules = compile_firmware_files(7 | 4 << 10).keys() - {BUILD_ID_FILE}
    assert all(name.endswith(".py") for name in modules)
