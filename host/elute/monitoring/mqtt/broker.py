"""An MQTT broker's address and credentials. Secrets are read only from the environment."""

import os
import ssl
from dataclasses import dataclass, field
from urllib.parse import quote, urlsplit

from elute.model.errors import InputError
from elute.model.parameters import format_parameter

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
_URL_FORMAT_HINT = "Use mqtts://HOST[:PORT][/PREFIX], or mqtt://... for no TLS."


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    prefix: str
    tls: ssl.SSLContext | None
    username: str | None = field(repr=False)
    password: str | None = field(repr=False)

    @property
    def is_loopback(self) -> bool:
        return self.host in LOOPBACK_HOSTS

    @property
    def is_password_exposed(self) -> bool:
        return bool(self.password) and not self.tls and not self.is_loopback

    def describe_connection_error(self, error: BaseException | None) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"certificate verification failed ({error.verify_message}); check ELUTE_MQTT_CA"
        if self.tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            return f"connection failed ({error}); check that this port uses TLS"
        return f"connection failed ({error})"

    def format_topic(self, place: str, kind: str) -> str:
        """Return the topic. `place` is percent-encoded, to escape wildcards and separators."""
        return f"{self.prefix}/{quote(place, safe='')}/{kind}"


def parse_broker_url(url: str | None) -> Broker | None:
    """Return the broker at `url`, or None if there is no `url`.

    Error messages never include `url`, which may contain a password.
    """
    if not url:
        return None
    if "@" in url:
        raise InputError(
            f"the {format_parameter('mqtt')} URL contains credentials, which other users could "
            "see. Set them in "
            "ELUTE_MQTT_USERNAME and ELUTE_MQTT_PASSWORD."
        )
    try:
        parts = urlsplit(url.strip())
        host = parts.hostname or ""
        port = parts.port or _DEFAULT_PORTS[parts.scheme]
        if not host.encode("idna") or parts.scheme not in _DEFAULT_PORTS or parts.query:
            raise ValueError
    except ValueError, KeyError:
        raise InputError(
            f"the {format_parameter('mqtt')} URL is invalid. {_URL_FORMAT_HINT}"
        ) from None
    prefix = parts.path.strip("/") or "elute"
    if "#" in url or "+" in prefix or prefix[0] == "$" or not prefix.isprintable() or prefix[200:]:
        raise InputError(
            f"the topic prefix in the {format_parameter('mqtt')} URL is invalid. Use at most 200 "
            "printable characters, with no #, + or leading $."
        )
    username, password = (os.environ.get(f"ELUTE_MQTT_{key}") for key in ("USERNAME", "PASSWORD"))
    if password and not username:
        raise InputError("ELUTE_MQTT_PASSWORD is set. Set ELUTE_MQTT_USERNAME too.")
    tls = _create_tls_context() if parts.scheme == "mqtts" else None
    return Broker(host, port, prefix, tls, username or None, password or None)


def _create_tls_context() -> ssl.SSLContext:
    authority, certificate, key = (
        os.environ.get(f"ELUTE_MQTT_{name}") or None for name in ("CA", "CERTIFICATE", "KEY")
    )
    try:
        context = ssl.create_default_context(cafile=authority)
        if authority:  # strict mode rejects a CA with no key usage, as Mosquitto's recipe makes
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if certificate:
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"cannot load the certificates for MQTT ({error.strerror}). ELUTE_MQTT_CA, "
            "ELUTE_MQTT_CERTIFICATE and ELUTE_MQTT_KEY must name PEM files with no passphrase."
        ) from None
    return context
