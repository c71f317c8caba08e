"""Creates and stops a paho client, for the publisher and for the collector's subscriber."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from elute.monitoring.mqtt.broker import Broker

_RETRY_S = (1, 30)
_UNSUPPORTED_VERSION_REASON = "Unsupported protocol version"


def create_client(
    broker: Broker,
    client_id: str,
    version: MQTTProtocolVersion,
    on_error: Callable[[str], None],
    **options: Any,
) -> paho.Client:
    """Return an unconnected client with the credentials of `broker`, and paho's `options`.

    paho's thread calls `on_error` with the description of each failure to connect.
    """

    def report_failure(_client: paho.Client, _userdata: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error
        on_error(broker.describe_connection_error(error))

    client = paho.Client(CallbackAPIVersion.VERSION2, client_id, protocol=version, **options)
    client.username_pw_set(broker.username, broker.password)
    if broker.tls:
        client.tls_set_context(broker.tls)
    client.reconnect_delay_set(*_RETRY_S)
    client.on_connect_fail = report_failure
    return client


def is_version_5_refused(client: paho.Client, error: str) -> bool:
    """Return True if `error` shows that `client` must be replaced with one for MQTT 3.1.1."""
    return client.protocol == paho.MQTTv5 and _UNSUPPORTED_VERSION_REASON in error


def stop_client(client: paho.Client) -> None:
    client.disconnect()
    with suppress(AttributeError):  # paho's thread may just have ended by itself
        client.loop_stop()
