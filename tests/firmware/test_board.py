import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from elute_shared import commands, faults, messages
from support.rigs import (
    PREPARE_ARGUMENTS,
    TWO_COILS,
    is_every_output_low,
    make_gaussian_board,
    read_frames,
    send_command,
    start_run,
)


def wait_for_end(board, seconds=1):
    return next(
        json.loads(body) for kind, _, body in read_frames(board, seconds) if kind == messages.END
    )


def get_levels(changes):
    return [high for _, high in changes]


@pytest.mark.parametrize(
    ("verb", "arguments"),
    [
        ("prepare", PREPARE_ARGUMENTS | {"mode": 0xE0}),
        ("prepare", PREPARE_ARGUMENTS | {"sample_us": "9"}),
        ("prepare", PREPARE_ARGUMENTS | {"channels": [[15, 0, 0, 1]]}),
        ("edges", {"at": 0, "edges": [[0, 4, 1]]}),
        ("edges", {"at": 3, "edges": [[0, 0, 1]]}),
        ("start", {"edges": 2, "zero_us": 0, "duration_us": 10**6, "by": "host"}),
        ("pulse", {"output": 0, "pulse_us": 10**10}),
    ],
)
def test_out_of_range_argument_is_rejected_without_switching(verb, arguments):
    board = make_gaussian_board()
    send_command(board, "prepare", run=5, **PREPARE_ARGUMENTS)
    run = 6 if verb in ("prepare", "pulse") else 5
    assert send_command(board, verb, run=run, **arguments)["fault"] == faults.BAD_COMMAND
    assert board.edges == []


@pytest.mark.parametrize(
    ("edges", "fault"),
    [
        ([[0, 0, 1]], faults.BAD_COMMAND),
        ([[0, 0, 1], [1_000_000, 0, 1]], faults.BAD_COMMAND),
        ([[0, 0, 1], [2_000_001, 0, 0]], faults.ON_TOO_LONG),
        ([[0, 0, 1], [150_000, 0, 0]], faults.COILS_OVERLAP),
    ],
)
def test_board_rejects_unsafe_edge_table(edges, fault):
    board = make_gaussian_board(config={"output": [TWO_COILS | {"max_on_s": 2}]})
    assert start_run(board, edges=edges)["fault"] == fault
    assert board.edges == []


def test_repeated_run_id_never_reinjects():
    board = make_gaussian_board()
    start_run(board)
    assert "fault" not in start_run(board)
    assert start_run(board, run=6)["fault"] == faults.BUSY
    assert wait_for_end(board, 11)["outcome"] == messages.COMPLETE
    start_run(board)
    send_command(board, "prepare", run=6, **PREPARE_ARGUMENTS)
    assert start_run(board)["fault"] == faults.NO_SUCH_RUN
    assert get_levels(board.edges) == [True, False]


def test_repeated_pulse_fires_once_and_can_be_stopped():
    board = make_gaussian_board()
    for _ in range(2):
        send_command(board, "pulse", run=1, output=2, pulse_us=50_000)
    send_command(board, "pulse", run=2, output=2, pulse_us=50_000_000)
    send_command(board, "stop", run=2)
    assert get_levels(board.pins[6]) == [True, False, True, False]
    assert board.pins[6][1][0] - board.pins[6][0][0] == pytest.approx(0.05, abs=1e-5)


def raise_error(*_):
    raise ZeroDivisionError


@pytest.mark.parametrize(
    ("inject_fault", "outcome"),
    [
        (lambda board: setattr(board.adc, "set_ready_line", lambda _: None), faults.ADC_SILENT),
        (
            lambda board: setattr(board.firmware._run._sampler, "check", raise_error),
            faults.INTERNAL,
        ),
        (lambda board: [timer.deinit() for timer in board.machine.timers], faults.VALVE_OVERDUE),
        (lambda board: setattr(board.adc, "exchange", lambda *_: 0), faults.ADC_READBACK),
    ],
)
def test_fault_during_pulse_is_reported_with_valve_at_rest(inject_fault, outcome):
    board = make_gaussian_board()
    start_run(board)
    assert board.valve.level
    inject_fault(board)
    assert wait_for_end(board, 11)["outcome"] == outcome
    assert is_every_output_low(board)


def press_ctrl_c(board):
    def interrupt(_):
        raise KeyboardInterrupt

    board.serial.wait = interrupt
    with pytest.raises(KeyboardInterrupt):
        board.firmware.serve()


def test_ctrl_c_rests_valve_and_disables_watchdog():
    board = make_gaussian_board()
    start_run(board)
    press_ctrl_c(board)
    assert not board.valve.level
    assert faults.INTERRUPTED.encode() in board.serial.to_host
    board.clock.sleep_us(60_000_000)
    assert board.machine.reset_cause() == board.machine.PWRON_RESET


def test_watchdog_resets_hung_board_with_valve_at_rest():
    board = make_gaussian_board()
    start_run(board, edges=[[0, 0, 1], [50_000_000, 0, 0]], duration_us=60_000_000)
    board.run_alone(20)
    assert board.valve.level
    board.clock.sleep_us(8_388_000)  # the chip's maximum watchdog timeout
    assert not board.valve.level
    board.serial.to_host.clear()
    assert send_command(board, "hello")["watchdog_reset"]


@pytest.mark.parametrize(
    "end_run",
    [
        lambda board: send_command(board, "stop", run=5),
        press_ctrl_c,
        lambda board: (board.machine.reset(1), send_command(board, "hello")),
    ],
)
def test_latching_valve_gets_return_pulse_on_stop_interrupt_or_reset(end_run):
    board = make_gaussian_board(config={"output": [TWO_COILS]})
    start_run(board)
    assert get_levels(board.pins[2]) == [True, False]
    board.pins[3].clear()
    end_run(board)
    (on_s, _), (off_s, high) = board.pins[3]
    assert off_s - on_s == pytest.approx(0.2)
    assert not high


def test_return_pulse_interrupted_by_ctrl_c_is_repeated():
    board = make_gaussian_board(config={"output": [TWO_COILS]})
    start_run(board)
    board.pins[3].clear()

    def interrupt():
        raise KeyboardInterrupt

    board.clock.call_at(board.clock.now_ns + 50_000_000, interrupt)
    board.write(commands.encode(1, "stop", {"run": 5}))
    with pytest.raises(KeyboardInterrupt):
        board.firmware.serve()
    assert get_levels(board.pins[3]) == [True, False, True, False]
    assert board.pins[3][3][0] - board.pins[3][2][0] == pytest.approx(0.2)


def test_ready_is_asserted_only_after_contact_opens():
    board = make_gaussian_board()
    board.contact(0)
    start_run(board, by="contact")
    assert board.pins[9] == []
    board.contact(1)
    board.run_alone(0.1)
    assert get_levels(board.pins[9]) == [True]


def test_ready_is_deasserted_on_host_timeout():
    board = make_gaussian_board()
    start_run(board, by="contact")
    board.run_alone(10)
    send_command(board, "status", run=5, blocks=[0], edges=0)
    assert get_levels(board.pins[9]) == [True, False, True]


JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.integers(0, 9)
    | st.floats()
    | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=6,
)
VALID_ARGUMENTS = {
    "hello": {},
    "wiring": {"at": 0},
    "prepare": PREPARE_ARGUMENTS,
    "edges": {"at": 0, "edges": [[0, 0, 1], [1000, 0, 0]]},
    "start": {"edges": 2, "zero_us": 0, "duration_us": 10**6, "by": "host"},
    "status": {"blocks": [0], "edges": 0},
    "pulse": {"output": 0, "pulse_us": 1000},
}


@st.composite
def corrupt_commands(draw):
    """Return a valid command with up to two fields replaced by arbitrary JSON values."""
    verb = draw(st.sampled_from(sorted(VALID_ARGUMENTS)))
    fields = {"run": draw(st.integers(5, 6)), "do": verb, "n": 1} | VALID_ARGUMENTS[verb]
    return fields | draw(st.dictionaries(st.sampled_from(sorted(fields)), JSON_VALUES, max_size=2))


def send_message(board, message):
    with suppress(ValueError):  # too long
        board.write(message if isinstance(message, bytes) else commands.encode(1, "", message))


@given(st.lists(corrupt_commands() | st.binary(max_size=300), max_size=12))
def test_random_input_does_not_affect_run(messages_in):
    board = make_gaussian_board()
    start_run(board, edges=[[0, 0, 1], [1_000_000, 0, 0]], duration_us=2_000_000)
    for message in messages_in:
        send_message(board, message)
    assert wait_for_end(board, 2.5)["outcome"] == messages.COMPLETE
    assert board.edges[1][0] - board.edges[0][0] == pytest.approx(1, abs=1e-4)
    assert len(board.edges) == 2


@given(st.lists(corrupt_commands(), max_size=12))
def test_random_commands_cause_no_internal_fault(commands_in):
    board = make_gaussian_board()
    for command in commands_in:
        send_message(board, command)
    replies = [
        json.loads(body) for kind, _, body in read_frames(board, 4) if kind == messages.REPLY
    ]
    assert faults.INTERNAL not in [reply.get("fault") for reply in replies]
    send_command(board, "stop", run=send_command(board, "hello")["running"])
    assert is_every_output_low(board)
