"""Receives the boards' messages in a persistent MQTT session, and acknowledges them on request."""

import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, Full, Queue
from threading import Lock
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from elute.monitoring.mqtt.broker import Broker
from elute.monitoring.mqtt.client import create_client, is_version_5_refused, stop_client
from elute.monitoring.standalone.uplink_messages import MAX_PAYLOAD_BYTES, format_topic_filter

_KEEPALIVE_S = 30
_NO_SESSION_EXPIRY = 0xFFFFFFFF  # MQTT 5.0, section 3.1.2.11.2
_MAX_PACKET_BYTES = 1_000_000  # an MQTT 5 broker discards larger messages
_MAX_BATCH_SIZE = 1000  # also the number of unacknowledged messages that the broker may send
_BATCH_PAUSE_S = 0.01
_BATCH_DURATION_S = 0.5
# A broker with a backlog sends at least its in-flight window, which is 20 messages on Mosquitto,
# in each round trip. A lower rate shows that the backlog has ended.
_BACKLOG_MESSAGE_COUNT = 20
_BACKLOG_WINDOW_S = 2.0
_MAX_LIVE_DELAY_S = 30.0
_PERMANENT_REFUSALS = ("Not authorized", "Bad user name or password")


class Delivery(NamedTuple):
    topic: str
    payload: bytes  # truncated if it is longer than a valid one
    received_s: float  # Unix time
    is_live: bool = False  # True if it did not wait at the broker
    is_retained: bool = False
    receipt: tuple[int, int, int] = (0, 0, 0)  # the connection's number, packet identifier and QoS


class Subscriber:
    """A subscription to `broker`, whose session is named `client_id`.

    paho's thread connects, reconnects and queues messages. The other methods are for one caller.
    """

    def __init__(self, broker: Broker, client_id: str) -> None:
        self._broker = broker
        self._client_id = client_id
        self._queue: Queue[Delivery] = Queue(_MAX_BATCH_SIZE)
        self._lock = Lock()  # so that a packet identifier is acknowledged on its own connection
        self._connection_number = 0
        self._acknowledged_s: deque[float] = deque(maxlen=_BACKLOG_MESSAGE_COUNT)
        self._caught_up_s = -math.inf
        self._is_closing = False
        self.subscribed_s: float | None = None  # Unix time; None while there is no subscription
        self.error = ""  # why there is no subscription
        self.is_refused = False  # True if `error` will recur until the configuration changes
        self._connect(paho.MQTTv5)

    @property
    def is_caught_up(self) -> bool:
        """True if the broker has recently had no backlog for this session."""
        return 0 <= time.time() - self._caught_up_s < _MAX_LIVE_DELAY_S

    def receive_batch(self, timeout_s: float) -> list[Delivery]:
        """Return the next messages, or none after `timeout_s`. Acknowledge them before the next."""
        if is_version_5_refused(self._client, self.error):
            stop_client(self._client)
            self.error = ""
            self._connect(paho.MQTTv311)
        self._detect_end_of_backlog()
        batch = []
        with suppress(Empty):
            batch.append(self._queue.get(timeout=timeout_s))
            deadline_s = time.monotonic() + _BATCH_DURATION_S
            while len(batch) < _MAX_BATCH_SIZE and time.monotonic() < deadline_s:
                batch.append(self._queue.get(timeout=_BATCH_PAUSE_S))
        return batch

    def acknowledge(self, batch: Sequence[Delivery]) -> None:
        """Let the broker discard `batch`. It sends again what an earlier connection delivered."""
        for delivery in batch:
            connection_number, packet_id, qos = delivery.receipt
            with self._lock:
                if connection_number == self._connection_number:
                    self._client.ack(packet_id, qos)
            self._acknowledged_s.append(time.monotonic())

    def close(self) -> None:
        self._is_closing = True
        stop_client(self._client)

    def _detect_end_of_backlog(self) -> None:
        subscribed_s = self.subscribed_s
        if subscribed_s is None or time.time() - subscribed_s < _BACKLOG_WINDOW_S:
            return
        is_rate_low = (
            len(self._acknowledged_s) < _BACKLOG_MESSAGE_COUNT
            or time.monotonic() - self._acknowledged_s[0] > _BACKLOG_WINDOW_S
        )
        if is_rate_low and self._queue.empty():
            self._caught_up_s = time.time()

    def _connect(self, version: MQTTProtocolVersion) -> None:
        broker = self._broker
        is_version_5 = version == paho.MQTTv5
        client = create_client(
            broker,
            self._client_id,
            version,
            self._record_error,
            clean_session=None if is_version_5 else False,
            manual_ack=True,
        )
        self._client = client
        client.on_pre_connect = self._on_pre_connect
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        if is_version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _NO_SESSION_EXPIRY
            properties.ReceiveMaximum = _MAX_BATCH_SIZE
            properties.MaximumPacketSize = _MAX_PACKET_BYTES
            client.connect_async(
                broker.host, broker.port, _KEEPALIVE_S, clean_start=False, properties=properties
            )
        else:
            client.connect_async(broker.host, broker.port, _KEEPALIVE_S)
        client.loop_start()

    def _on_pre_connect(self, _client: Any, _: Any) -> None:
        with self._lock:
            self._connection_number += 1

    def _on_connect(
        self, client: paho.Client, _u: Any, _flags: Any, reason: ReasonCode, _p: Any
    ) -> None:
        if reason.is_failure:
            self.is_refused = str(reason) in _PERMANENT_REFUSALS
            self.error = f"connection refused ({reason})"
            if self.is_refused:
                self.error += "; check ELUTE_MQTT_USERNAME and ELUTE_MQTT_PASSWORD"
            return
        topic_filter = format_topic_filter(self._broker.prefix)
        if client.protocol == paho.MQTTv5:
            retain_handling = SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
            client.subscribe(
                topic_filter, options=SubscribeOptions(1, retainHandling=retain_handling)
            )
        else:
            client.subscribe(topic_filter, 1)

    def _on_subscribe(self, _c: Any, _u: Any, _id: int, reasons: list[ReasonCode], _p: Any) -> None:
        self.is_refused = reasons[0].is_failure
        if self.is_refused:
            self.error = f"subscription refused ({reasons[0]}); check the user's topic permissions"
        else:
            self.error = ""
            self.subscribed_s = time.time()

    def _record_error(self, error: str) -> None:
        self.error = error

    def _on_disconnect(self, _c: Any, _u: Any, _flags: Any, reason: ReasonCode, _p: Any) -> None:
        self.subscribed_s = None
        self._caught_up_s = -math.inf
        if not self.error and not self._is_closing:
            self.error = f"connection lost ({reason})"

    def _on_message(self, _c: Any, _u: Any, message: paho.MQTTMessage) -> None:
        delivery = Delivery(
            message.topic,
            bytes(message.payload[: MAX_PAYLOAD_BYTES + 1]),
            time.time(),
            is_live=self.is_caught_up and not message.retain,
            is_retained=bool(message.retain),
            receipt=(self._connection_number, message.mid, message.qos),
        )
        while not self._is_closing:  # a full queue stops the reading, which bounds the memory
            with suppress(Full):
                self._queue.put(delivery, timeout=_BATCH_DURATION_S)
                return
