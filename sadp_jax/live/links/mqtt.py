"""MQTT, through paho-mqtt."""

import json
import math
import ssl
import threading
import time
from collections.abc import Sequence
from functools import reduce
from typing import Any

from sadp_jax import extras
from sadp_jax.live.links import UNSENT, Link, Reading, Status
from sadp_jax.live.schema import Point

KEEP_ALIVE = 5  # seconds
UNUSED_TOPIC = "sadp/round-trip"


class Adapter(Link):
    needed, allowed = ("host",), ("port", "username", "password_env", "tls", "ca", "certificate", "key")
    pushed = True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.mqtt, self.secret, self.client = extras.require("paho.mqtt.client", "mqtt"), self.password(), None
        self.tls, table = None, self.table
        if self.secret is not None and table.username is None:
            raise ValueError("password_env needs a username")
        if table.tls or table.ca or table.certificate:
            self.tls = ssl.create_default_context(cafile=self.path("ca"))
            if certificate := self.path("certificate"):
                self.tls.load_cert_chain(certificate, self.path("key"))
        self.address = table.host, self.port(8883 if self.tls else 1883)

    def check(self, point: Point, *, written: bool) -> None:
        if not point.address or set(point.address) & set("+#\0"):
            raise ValueError(f"address must be one topic, without + or #, got {point.address!r:.40}")

    def open(self) -> None:
        # A new client for each connection: an old one would send its queue of commands.
        client = self.mqtt.Client(self.mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self.client, self.latest, self.answered = client, dict[str, tuple[bytes, float]](), threading.Event()
        latest, answered, verdicts = self.latest, self.answered, []

        def receive(_client: Any, _data: Any, message: Any) -> None:
            latest[message.topic] = message.payload, -math.inf if message.retain else time.monotonic()

        def greeted(_client: Any, _data: Any, _flags: Any, verdict: Any, _properties: Any) -> None:
            verdicts.append(verdict)
            answered.set()

        client.on_message, client.on_unsubscribe = receive, lambda *_: answered.set()
        client.on_connect, client.connect_timeout = greeted, self.timeout
        if self.table.username is not None:
            client.username_pw_set(self.table.username, self.secret)
        if self.tls:
            client.tls_set_context(self.tls)
        if self.writes and (status := self.rig.file.status):
            client.will_set(status.address, '{"mode": "lost"}')
        client.connect(*self.address, KEEP_ALIVE)
        client.loop_start()
        if not answered.wait(self.timeout) or verdicts[0].is_failure:
            raise ConnectionError(f"the broker says: {verdicts[0]}" if verdicts else "the broker does not answer")
        client.subscribe([(topic, 0) for topic in {point.address for point in self.rig.read_points}])
        self._round_trip()

    def _round_trip(self) -> None:
        """The broker answers in order, so it has all that was sent before. QoS 1 would have it keep old commands."""
        assert self.client is not None
        self.answered.clear()
        if self.client.unsubscribe(UNUSED_TOPIC)[0] or not self.answered.wait(self.timeout):
            raise ConnectionError("the broker does not answer")

    def close(self) -> None:
        if self.client is not None:
            self.client.disconnect()
            self.client.loop_stop()

    def read(self, points: Sequence[Point]) -> list[Reading]:
        if self.client is None or not self.client.is_connected():
            raise ConnectionError("the broker has closed the connection")
        return list(map(self._read, points))

    def _read(self, point: Point) -> Reading:
        if point.address not in self.latest:
            return Reading(fault=UNSENT)
        payload, when = self.latest[point.address]
        try:
            value: Any = payload.decode()
            if point.field is not None:
                record = json.loads(value)
                value = record[point.field] if point.field in record else reduce(_entry, point.field.split("."), record)
        except (ValueError, LookupError, TypeError, RecursionError):
            return Reading(fault=f"is not JSON with the field {point.field!r}" if point.field else "is not text")
        return Reading(value, age=time.monotonic() - when, mark=repr(when) if math.isfinite(when) else "")

    def write(self, commands: Sequence[tuple[Point, Any]]) -> list[str]:
        assert self.client is not None
        for point, value in commands:
            if isinstance(value, Status):
                value = value.text
            elif point.field is not None:
                value = json.dumps(reduce(lambda inner, key: {key: inner}, point.field.split(".")[::-1], value))
            self.client.publish(point.address, value if isinstance(value, str) else json.dumps(value))
        self._round_trip()
        return [""] * len(commands)


def _entry(record: Any, key: str) -> Any:
    return record[int(key) if isinstance(record, list) else key]
