"""A backlog drains within each limit that Mosquitto declares in CONNACK."""

import pytest

from elute.monitoring.mqtt import outbox, publish
from elute.monitoring.mqtt.broker import parse_broker_url
from elute.monitoring.mqtt.limits import compute_packet_bytes
from elute.monitoring.site.writer import open_for_writing
from local_broker import MOSQUITTO, Broker, StrictRelay, wait_until

pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="needs mosquitto")
ANONYMOUS = "allow_anonymous true\n"
BACKLOG = list(range(30))


@pytest.fixture
def site(tmp_path):
    """Thirty results, of which number 3 is over 2,000 bytes, and then a status."""
    with open_for_writing(tmp_path / "s.db") as site:
        with site.transaction():
            for cycle in BACKLOG:
                note = "x" * 2000 if cycle == 3 else ""
                outbox.enqueue_message(site, "well", outbox.RESULT, {"cycle": cycle, "note": note})
            outbox.enqueue_message(site, "well", outbox.STATUS, {"state": "online"})
        yield site


def drain_outbox(site, url):
    notices = []
    publish.Publisher(site, parse_broker_url(url), notices.append, "well").close()
    return notices


def wait_for_cycles(broker, count):
    wait_until(lambda: len(broker.get_payloads("result")) >= count, 10)
    return [body["cycle"] for body in broker.get_payloads("result")]


@pytest.mark.parametrize("receive_maximum", [1, 10])
@pytest.mark.parametrize("disconnect_after", [None, 15])
def test_backlog_drains_within_receive_maximum(tmp_path, site, receive_maximum, disconnect_after):
    settings = f"{ANONYMOUS}max_inflight_messages {receive_maximum}"
    with Broker(tmp_path, settings) as broker, StrictRelay(broker, receive_maximum) as relay:
        relay.disconnect_after = disconnect_after
        drain_outbox(site, relay.url)
        assert outbox.count_messages(site) == 0
        assert wait_for_cycles(broker, 30) == BACKLOG
    assert relay.peak_in_flight <= receive_maximum


@pytest.mark.parametrize(
    ("settings", "qos", "warning_count"),
    [
        ("max_qos 0", 0, 1),
        ("retain_available false", 1, 0),
        ("max_qos 0\nretain_available false", 0, 1),
    ],
)
def test_backlog_drains_without_qos_1_or_retain(
    tmp_path, site, monkeypatch, settings, qos, warning_count
):
    monkeypatch.setattr("elute.monitoring.mqtt.client._RETRY_S", (0.1, 0.1))
    with Broker(tmp_path, ANONYMOUS + settings) as broker:
        notices = drain_outbox(site, broker.url)
        assert outbox.count_messages(site) == 0
        assert wait_for_cycles(broker, 30) == BACKLOG
        wait_until(lambda: broker.get_payloads("status"), 10)
    assert {received_qos for _, received_qos, _ in broker.messages} == {qos}
    assert len(notices) == warning_count


def test_oversize_message_is_kept_and_blocks_no_other(tmp_path, site, monkeypatch):
    monkeypatch.setattr(publish, "_CLOSE_TIMEOUT_S", 2)
    with Broker(tmp_path, f"{ANONYMOUS}max_packet_size 1000") as broker:
        notices = drain_outbox(site, broker.url)
        assert wait_for_cycles(broker, 29) == [cycle for cycle in BACKLOG if cycle != 3]
    assert "1000 bytes" in notices[0]
    assert outbox.count_messages(site) == 1
    (tmp_path / "unlimited").mkdir()
    with Broker(tmp_path / "unlimited") as broker:
        drain_outbox(site, broker.url)
        assert wait_for_cycles(broker, 1) == [3]


def test_rejected_topic_is_kept_and_blocks_no_other(tmp_path, site, monkeypatch):
    monkeypatch.setattr(publish, "_CLOSE_TIMEOUT_S", 2)
    monkeypatch.setattr("elute.monitoring.mqtt.client._RETRY_S", (0.1, 0.1))
    (tmp_path / "acl").write_text("topic write elute/well/status\n")
    settings = f"{ANONYMOUS}max_inflight_messages 1\nacl_file {tmp_path / 'acl'}"
    with Broker(tmp_path, settings) as broker:
        drain_outbox(site, broker.url)
        wait_until(
            lambda: "online" in [body["state"] for body in broker.get_payloads("status")], 10
        )
    assert outbox.count_messages(site) == 30


@pytest.mark.parametrize(
    ("payload_bytes", "qos", "expected"),
    [(0, 0, 8), (0, 1, 10), (119, 1, 129), (120, 1, 131)],
)
def test_packet_size_includes_every_header(payload_bytes, qos, expected):
    """The Remaining Length takes a second byte from 128 (MQTT 5.0, table 1-1)."""
    assert compute_packet_bytes("a/b", bytes(payload_bytes), qos) == expected
