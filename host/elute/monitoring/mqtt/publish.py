"""Sends a site's outbox to its broker. A message is deleted only once the broker accepts it."""

import math
import time
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Lock
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from elute.monitoring.mqtt import outbox
from elute.monitoring.mqtt.broker import Broker
from elute.monitoring.mqtt.client import create_client, is_version_5_refused, stop_client
from elute.monitoring.mqtt.limits import BrokerLimits, compute_packet_bytes
from elute.monitoring.site.database import Site

_KEEPALIVE_S = 60
_REJECTED_RETRY_S = 60
_CLOSE_TIMEOUT_S = 5  # for the next acknowledgement
_QUEUED_NOTE = "Messages remain queued in the database."


@dataclass
class _Connection:
    """The state of one network connection. The next one starts again from the outbox."""

    limits: BrokerLimits
    cursor: int = 0  # the id of the last outbox message that was sent or skipped
    in_flight: dict[int, outbox.OutboxMessage] = field(default_factory=dict)  # by packet identifier


class Publisher:
    """Publishes the outbox. Only `poll` accesses the database, on the caller's thread.

    paho's thread only records events. With a `place`, the broker publishes an offline status for it
    if the connection is lost.
    """

    def __init__(
        self, site: Site, broker: Broker, on_notice: Callable[[str], None], place: str | None
    ) -> None:
        self._site = site
        self._broker = broker
        self._notify = on_notice
        self._place = place
        self._name = f"MQTT broker {broker.host}:{broker.port}"
        self._acknowledgements: deque[tuple[_Connection | None, int, str]] = deque()
        self._connection: _Connection | None = None
        self._connection_lock = Lock()
        self._rejected_topics: set[str] = set()  # kept, as a broker may disconnect on rejecting
        self._retry_at_s = math.inf
        self._will_limits = BrokerLimits()
        self._is_adapting_will = False
        self._error = ""
        self._reported_error = ""
        self._reported_warnings: set[str] = set()
        self.connection_count = 0
        if broker.is_password_exposed:
            on_notice("warning: the MQTT password is sent unencrypted. Use mqtts://.")
        self._connect(paho.MQTTv5)  # only MQTT 5 reports a rejected message

    def _connect(self, version: MQTTProtocolVersion) -> None:
        broker = self._broker
        name = f"elute{uuid.uuid4().hex[:18]}"
        client = create_client(broker, name, version, self._record_error)
        self._client = client
        client.on_pre_connect = self._on_pre_connect
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_publish = self._on_publish
        client.on_unsubscribe = self._on_unsubscribe
        client.connect_async(broker.host, broker.port, _KEEPALIVE_S)
        client.loop_start()

    def _on_pre_connect(self, client: paho.Client, _: Any) -> None:
        with self._connection_lock:
            self._connection = None
            # paho would retransmit these without regard to the new connection's limits.
            client.drop_out_messages()
        if self._place:
            # Each will has a new id, or a receiver would drop the second as a duplicate.
            payload = outbox.build_payload({"place": self._place, "state": "offline"})
            topic = self._broker.format_topic(self._place, outbox.STATUS)
            limits = self._will_limits
            client.will_set(topic, payload, limits.qos, limits.is_retain_available)

    def _on_connect(
        self, _c: Any, _u: Any, _flags: Any, reason: ReasonCode, properties: Properties | None
    ) -> None:
        will_limits = self._will_limits
        if not reason.is_failure:
            self._error = ""
            self._connection = _Connection(BrokerLimits.from_connack(properties))
            self.connection_count += 1
        # A will that exceeds the broker's limits fails the connection [MQTT-3.2.2-12, -13].
        elif reason == "QoS not supported" and will_limits.qos:
            self._will_limits = will_limits._replace(qos=0)
        elif reason == "Retain not supported" and will_limits.is_retain_available:
            self._will_limits = will_limits._replace(is_retain_available=False)
        else:
            self._error = f"connection refused ({reason})"
        self._is_adapting_will = self._will_limits != will_limits

    def _record_error(self, error: str) -> None:
        self._error = error

    def _on_disconnect(self, _c: Any, _u: Any, _flags: Any, reason: ReasonCode, _p: Any) -> None:
        self._connection = None
        if reason.is_failure and not self._error and not self._is_adapting_will:
            self._error = (
                "connection closed by the broker; if that recurs, check the user's topic "
                "permissions and the broker's message size limit"
            )

    def _on_publish(self, _c: Any, _u: Any, packet_id: int, reason: ReasonCode, _p: Any) -> None:
        rejection = str(reason) if reason.is_failure else ""
        self._acknowledgements.append((self._connection, packet_id, rejection))

    def _on_unsubscribe(self, _c: Any, _u: Any, packet_id: int, _reasons: Any, _p: Any) -> None:
        self._acknowledgements.append((self._connection, packet_id, ""))

    def poll(self) -> bool:
        """Send pending messages without blocking. Return True if the broker has accepted any."""
        if is_version_5_refused(self._client, self._error):
            self._disconnect()
            self._error = ""
            self._connect(paho.MQTTv311)
        accepted = self._collect_accepted()
        if accepted:
            outbox.delete_messages(self._site, accepted)
        with self._connection_lock:
            if connection := self._connection:
                self._send_pending(connection)
        if (error := self._error) != self._reported_error:
            self._reported_error = error
            if error:
                self._notify(f"warning: {self._name}: {error}. {_QUEUED_NOTE}")
            else:
                self._notify(f"{self._name} is connected again.")
        return bool(accepted)

    def _collect_accepted(self) -> list[int]:
        """Return the outbox ids of the messages that the broker has acknowledged."""
        accepted = []
        while self._acknowledgements:
            connection, packet_id, rejection = self._acknowledgements.popleft()
            if not connection or not (message := connection.in_flight.pop(packet_id, None)):
                continue
            if not rejection:
                accepted.append(message.id)
                continue
            topic = self._broker.format_topic(message.place, message.kind)
            self._warn_once(
                f"a message for {topic} was rejected ({rejection}); check the user's topic "
                f"permissions. {_QUEUED_NOTE}"
            )
            self._rejected_topics.add(topic)
            self._retry_at_s = time.monotonic() + _REJECTED_RETRY_S
        return accepted

    def _send_pending(self, connection: _Connection) -> None:
        """Send messages in order, up to the broker's Receive Maximum [MQTT-3.3.4-7]."""
        if time.monotonic() >= self._retry_at_s and not connection.in_flight:
            self._retry_at_s = math.inf
            self._rejected_topics.clear()
            connection.cursor = 0
        while (quota := connection.limits.in_flight_count - len(connection.in_flight)) > 0:
            messages = outbox.list_pending_messages(self._site, connection.cursor, quota)
            if not messages:
                return
            for message in messages:
                connection.cursor = message.id
                self._send_message(connection, message)

    def _send_message(self, connection: _Connection, message: outbox.OutboxMessage) -> None:
        limits = connection.limits
        topic = self._broker.format_topic(message.place, message.kind)
        if topic in self._rejected_topics:
            return
        payload = message.json.encode()
        if compute_packet_bytes(topic, payload, limits.qos) > limits.packet_bytes:
            self._warn_once(
                f"a message for {topic} exceeds its Maximum Packet Size of {limits.packet_bytes} "
                "bytes. Such messages remain queued until that limit is raised."
            )
            return
        is_retained = message.kind == outbox.STATUS and limits.is_retain_available
        packet_id = self._client.publish(topic, payload, limits.qos, is_retained).mid
        if not limits.qos:
            self._warn_once("its Maximum QoS is 0, so a subscriber that is offline loses messages.")
            # QoS 0 has no PUBACK. The UNSUBACK to a later request shows that the broker read it.
            _, request_id = self._client.unsubscribe(topic)
            if request_id is None:  # disconnected; the next connection sends the message again
                return
            packet_id = request_id
        connection.in_flight[packet_id] = message

    def _warn_once(self, text: str) -> None:
        if text not in self._reported_warnings:
            self._reported_warnings.add(text)
            self._notify(f"warning: {self._name}: {text}")

    def close(self) -> None:
        """Send pending messages while the broker keeps acknowledging them, then disconnect."""
        try:
            deadline_s = time.monotonic() + _CLOSE_TIMEOUT_S
            while outbox.list_pending_messages(self._site, 0, 1) and time.monotonic() < deadline_s:
                if self.poll():
                    deadline_s = time.monotonic() + _CLOSE_TIMEOUT_S
                time.sleep(0.005)
        finally:
            self._disconnect()
        if pending_count := outbox.count_messages(self._site):
            self._notify(
                f"warning: {pending_count} MQTT message(s) remain queued for the next connection."
            )

    def _disconnect(self) -> None:
        stop_client(self._client)
        self._connection = None
