"""OPC UA, through asyncua."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from sadp_jax import extras
from sadp_jax.live import signals
from sadp_jax.live.links import Link, Reading, Status
from sadp_jax.live.schema import Point


class Adapter(Link):
    allowed = ("url", "host", "port", "username", "password_env", "certificate", "key", "server_certificate")

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self.sync, self.ua = (extras.require(f"asyncua.{name}", "opcua") for name in ("sync", "ua"))
        if (self.table.url is None) == (self.table.host is None):
            raise ValueError("give either url or host")
        self.url = self.table.url or f"opc.tcp://{self.table.host}:{self.port(4840)}"
        if "@" in self.url or urlsplit(self.url).scheme != "opc.tcp":
            raise ValueError('url must be like "opc.tcp://host:4840", with any user in username and password_env')
        self.files = [self.path(key) for key in ("certificate", "key", "server_certificate")]
        if any(self.files) and not all(self.files):
            raise ValueError("certificate, key and server_certificate go together")
        self.secret, self.loop = self.password(), None

    def check(self, point: Point, *, written: bool) -> None:
        try:
            self.ua.NodeId.from_string(point.address)
        except Exception:
            raise ValueError(f'address must be a node such as "ns=2;s=Level", got {point.address!r:.40}') from None

    def open(self) -> None:
        self.loop = loop = self.sync.ThreadLoop(3 * self.timeout)
        loop.daemon = True
        loop.start()
        self.client, self.types = self.sync.Client(self.url, self.timeout, loop), dict[Any, Any]()
        if self.table.username is not None:
            self.client.set_user(self.table.username)
            self.client.set_password(self.secret or "")
        if all(self.files):
            self._secure(*self.files)
        self.client.connect()

    def _secure(self, *paths: Any) -> None:
        policies, reader = (extras.require(f"asyncua.crypto.{n}", "opcua") for n in ("security_policies", "uacrypto"))
        contents = (Path(path).read_bytes() for path in paths)  # the library would go by their names
        own, key, server = (reader.CertProperties(data, "pem" if b"-----BEGIN" in data else "der") for data in contents)
        self.client.set_security(policies.SecurityPolicyBasic256Sha256, own, key, server_certificate=server)
        # A server compares the application's name with the one in its certificate.
        assert self.loop is not None
        for extension in self.loop.post(reader.load_certificate(own.path_or_content, own.extension)).extensions:
            if isinstance(extension.value, reader.x509.SubjectAlternativeName):
                for name in extension.value.get_values_for_type(reader.x509.UniformResourceIdentifier):
                    self.client.application_uri = name

    def close(self) -> None:
        if self.loop is not None:
            with suppress(Exception):
                self.client.disconnect()
            self.loop.stop()
            self.loop = None

    def read(self, points: Sequence[Point]) -> list[Reading]:
        found = self.client.read_attributes([self.client.get_node(point.address) for point in points])  # with a status
        return [
            Reading(one.Value.Value) if one.StatusCode.is_good() else Reading(fault=f"is marked {one.StatusCode.name}")
            for one in found
        ]

    def write(self, commands: Sequence[tuple[Point, Any]]) -> list[str]:
        return [self._write(self.client.get_node(point.address), value) for point, value in commands]

    def _write(self, node: Any, value: Any) -> str:
        """A node takes only a value of its own type."""
        try:
            if node.nodeid not in self.types:
                self.types[node.nodeid] = node.read_data_type_as_variant_type()
            kind = self.types[node.nodeid]
            if kind.name == "String":
                value = value.text if isinstance(value, Status) else str(value)
            else:
                value = signals.number(value)  # "OFF" is not true
                if math.isnan(value) or (kind.name == "Boolean" and value not in (0, 1)):
                    return f"does not fit its {kind.name} node"
                value = {"Float": float, "Double": float, "Boolean": bool}.get(kind.name, round)(value)
            node.write_value(self.ua.DataValue(self.ua.Variant(value, kind)))
        except self.ua.UaStatusCodeError as error:  # if the session has ended, the next reading shows it
            return f"got {type(error).__name__}"
        return ""
