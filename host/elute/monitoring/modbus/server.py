"""A read-only Modbus TCP server that runs on its own thread.

The pymodbus server is not used because it limits neither its clients nor their request rate, and
this server shares a process with data acquisition.
"""

import asyncio
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Thread

from elute.model.errors import EluteError, InputError
from elute.model.parameters import format_parameter

RegisterReader = Callable[[int, int], bytes | None]

_MAX_CLIENT_COUNT = 32  # a further client displaces the one that has been idle longest
_REQUEST_INTERVAL_S = 0.02  # after each answer: 50 requests a second for each client
_FRAME_TIMEOUT_S = 5  # for the rest of a request to arrive, or its answer to be taken
_READ_FUNCTIONS = (3, 4)
_MAX_REGISTER_COUNT = 125
_ILLEGAL_FUNCTION = 1
_ILLEGAL_ADDRESS = 2
_ILLEGAL_VALUE = 3


def handle_request(request: bytes, read_registers: RegisterReader) -> bytes:
    """Return the response PDU (protocol data unit) for the PDU `request`."""
    function = request[0]
    exception_code = _ILLEGAL_FUNCTION
    if function in _READ_FUNCTIONS:
        start, count = struct.unpack(">HH", request[1:]) if len(request) == 5 else (0, 0)
        if not 0 < count <= _MAX_REGISTER_COUNT:
            exception_code = _ILLEGAL_VALUE
        elif data := read_registers(start, count):
            return bytes((function, len(data))) + data
        else:
            exception_code = _ILLEGAL_ADDRESS
    return bytes((function | 0x80, exception_code))


def create_listener(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 0xFFFF:
        raise InputError(
            f"{format_parameter('modbus_port')} is {port}. Specify 1 to 65535, such as 5020."
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        raise EluteError(
            f"cannot serve Modbus on {host}:{port} ({getattr(error, 'strerror', error)}). Choose "
            f"another {format_parameter('modbus_port')}. A port under 1024 may need privileges."
        ) from None


@contextmanager
def run_server(listener: socket.socket, read_registers: RegisterReader) -> Iterator[None]:
    """Serve `read_registers` on the socket `listener` until the context exits."""
    loop = asyncio.new_event_loop()
    stop_event = asyncio.Event()
    clients: dict[asyncio.StreamWriter, float] = {}  # the time of each one's last request

    async def handle_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= _MAX_CLIENT_COUNT:
            clients.pop(idlest_client := min(clients, key=clients.__getitem__))
            idlest_client.transport.abort()
        clients[writer] = 0
        with suppress(OSError, EOFError):
            while True:
                header = await reader.readexactly(1)
                async with asyncio.timeout(_FRAME_TIMEOUT_S):
                    header += await reader.readexactly(6)
                    _, protocol, length, _ = struct.unpack(">HHHB", header)
                    if protocol or not 2 <= length <= 254:
                        break
                    reply = handle_request(await reader.readexactly(length - 1), read_registers)
                    writer.write(
                        header[:4] + struct.pack(">H", len(reply) + 1) + header[6:] + reply
                    )
                    await writer.drain()
                clients[writer] = loop.time()
                await asyncio.sleep(_REQUEST_INTERVAL_S)
        clients.pop(writer, None)
        writer.transport.abort()

    async def serve() -> None:
        server = await asyncio.start_server(handle_client, sock=listener, limit=1024)
        await stop_event.wait()
        server.close()
        for writer in list(clients):
            writer.transport.abort()
        if pending_tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(pending_tasks, timeout=1)

    thread = Thread(target=loop.run_until_complete, args=[serve()], daemon=True)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop_event.set)
        thread.join()
        loop.close()
