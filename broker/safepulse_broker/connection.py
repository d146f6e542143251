"""One MQTT connection, kept up by paho's thread, whose failures become short messages."""

import socket
import ssl
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from safepulse_broker.address import PASSWORD_VARIABLE, BrokerAddress, parse_broker_url
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.frame import command_topic

TIMEOUT_S = 4.0
KEEPALIVE_S = 30
MAX_RECONNECT_DELAY_S = 5
CLOSE_WAIT_S = 0.25
AT_LEAST_ONCE = 1


class Connection:
    """A context manager: entering connects or raises, and a connection lost later is made again."""

    def __init__(self, url: str, fleet: str, timeout_s: float = TIMEOUT_S) -> None:
        self.address = parse_broker_url(url)
        self.topic = command_topic(fleet)
        self.timeout_s = timeout_s
        self._changed = threading.Condition()
        self._is_ready = False
        self._is_closed = False
        self._failure: str | None = None
        self.was_lost = False  # at any time since it was first ready
        self._client = _new_client(self.address)
        self._client.on_socket_open = _send_without_delay
        self._client.on_connect = self._on_connect
        self._client.on_connect_fail = self._on_connect_fail
        self._client.on_disconnect = self._on_disconnect

    def __enter__(self) -> Self:
        # Connecting on paho's thread puts the name lookup and the TLS handshake under our deadline too.
        self._client.connect_async(self.address.host, self.address.port, KEEPALIVE_S)
        try:
            self._client.loop_start()
            self._wait(lambda: self._is_ready or self._failure is not None)
            if not self._is_ready:
                raise self.error(f"did not answer in {self.timeout_s:g} s. Check the host and the port.")
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    @property
    def is_ready(self) -> bool:
        """Connected and, for a subscriber, subscribed."""
        return self._is_ready

    def await_ready(self) -> None:
        """Wait for a lost connection to come back."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._is_ready, self.timeout_s + MAX_RECONNECT_DELAY_S):
                raise self.error("is not connected.")

    def close(self) -> None:
        self._is_closed = True
        self._client.disconnect()
        # paho joins its thread with no time limit, and that thread may be stuck on a silent broker.
        stopper = threading.Thread(target=self._stop_network_thread, daemon=True)
        stopper.start()
        stopper.join(CLOSE_WAIT_S)

    def error(self, symptom: str) -> SafepulseError:
        """An error that gives the connection's own failure where there is one, or else the symptom."""
        return SafepulseError(f"The broker at {self.address} {self._failure or symptom}")

    def _stop_network_thread(self) -> None:
        with suppress(AttributeError):  # paho forgets its thread when that ends, even in mid-call
            self._client.loop_stop()

    def _wait(self, is_done: Callable[[], bool]) -> bool:
        with self._changed:
            return self._changed.wait_for(is_done, self.timeout_s)

    def _begin_session(self) -> None:
        self._set_ready()

    def _set_ready(self) -> None:
        with self._changed:
            self._is_ready, self._failure = True, None
            self._changed.notify_all()

    def _set_failed(self, cause: str) -> None:
        with self._changed:
            self.was_lost |= self._is_ready
            # The first cause is the telling one: a refusal is followed by a disconnection.
            self._is_ready, self._failure = False, self._failure or cause
            self._changed.notify_all()

    def _on_connect(
        self, client: Client, _user: object, _flags: ConnectFlags, reason: ReasonCode, _properties: object
    ) -> None:
        if self._is_closed:
            client.disconnect()
        elif reason.is_failure:
            mend = f"Check the user and password, which is in the URL or in {PASSWORD_VARIABLE}."
            self._set_failed(f"refused the connection ({reason}). {mend}")
        else:
            self._begin_session()

    def _on_connect_fail(self, _client: Client, _user: object) -> None:
        error = sys.exception()  # paho calls this from its `except` block, and passes no cause
        if isinstance(error, ssl.SSLCertVerificationError):
            cause = f"is not trusted ({error.verify_message}). Check the host, or name its CA with ?ca=FILE."
        elif isinstance(error, ssl.SSLError | ConnectionResetError):
            cause = "failed the TLS handshake. Check that this port is for mqtts://."
        else:
            detail = getattr(error, "strerror", None) or error
            cause = f"cannot be reached ({detail}). Check the host and the port, and that it is running."
        self._set_failed(cause)

    def _on_disconnect(
        self, _client: Client, _user: object, _flags: DisconnectFlags, _reason: ReasonCode, _more: object
    ) -> None:
        self._set_failed("closed the connection. Check that it is running, and whether it needs mqtts://.")


def tls_context(address: BrokerAddress) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=address.ca_file)
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{address.ca_file}: {cause}. Give ?ca= a PEM certificate file.") from None


def _new_client(address: BrokerAddress) -> Client:
    client = Client(CallbackAPIVersion.VERSION2)
    client.reconnect_delay_set(1, MAX_RECONNECT_DELAY_S)
    if address.username is not None:
        client.username_pw_set(address.username, address.password)
    if address.uses_tls:
        client.tls_set_context(tls_context(address))
    return client


def _send_without_delay(_client: Client, _user: object, connection: object) -> None:
    # Nagle's algorithm would hold a small packet for up to 40 ms.
    if isinstance(connection, socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
