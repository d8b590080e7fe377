"""Modbus TCP, through pymodbus."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sadp_jax import extras
from sadp_jax.live.links import Link, Reading
from sadp_jax.live.schema import Point

READS = {
    "input": "read_input_registers",
    "holding": "read_holding_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
BITS = ("coil", "discrete")


def _place(point: Point) -> tuple[str, int]:
    if not (found := re.fullmatch(rf"({'|'.join(READS)}):(\d{{1,5}})", point.address or "")) or int(found[2]) >= 2**16:
        raise ValueError(f'address must be like "input:0", with one of {", ".join(READS)}; got {point.address!r:.40}')
    return found[1], int(found[2])


class Adapter(Link):
    needed, allowed = ("host",), ("port", "unit")

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        make = extras.require("pymodbus.client", "modbus").ModbusTcpClient
        self.client = make(self.table.host, port=self.port(502), timeout=self.timeout, retries=0)
        self.unit = 1 if self.table.unit is None else self.table.unit

    def check(self, point: Point, *, written: bool) -> None:
        area, _ = _place(point)
        if written and area not in ("holding", "coil"):
            raise ValueError(f"address {point.address!r} cannot be written: only holding registers and coils can")

    @staticmethod
    def usual_type(point: Point, *, written: bool) -> str:
        return "uint16" if written else "int16"

    def places(self, point: Point) -> set[Any]:
        area, number = _place(point)
        return {(area, number + k) for k in range(1 if area in BITS else np.dtype(point.type).itemsize // 2)}

    def open(self) -> None:
        if not self.client.connect():
            raise ConnectionError(f"nothing answers at {self.table.host}:{self.port(502)}")

    def close(self) -> None:
        self.client.close()

    def _form(self, point: Point) -> tuple[Any, str]:
        return self.client.DATATYPE[str(point.type).upper()], point.word_order

    def read(self, points: Sequence[Point]) -> list[Reading]:
        return list(map(self._read, points))

    def _read(self, point: Point) -> Reading:
        (area, number), count = _place(point), len(self.places(point))
        answer = getattr(self.client, READS[area])(number, count=count, device_id=self.unit)
        if fault := _fault(answer):
            return Reading(fault=fault)
        if area in BITS:
            return Reading(answer.bits[0])
        if len(answer.registers) != count:
            raise ConnectionError("the answer has the wrong length")
        value = self.client.convert_from_registers(answer.registers, *self._form(point))
        if 0 < abs(value) < 1e-15:  # as 21.7 becomes -1.6e-23
            return Reading(fault=f"is {value:.2g}, so its word_order is likely wrong")
        return Reading(value)

    def write(self, commands: Sequence[tuple[Point, Any]]) -> list[str]:
        return [_fault(self._write(*command)) for command in commands]

    def _write(self, point: Point, value: Any) -> Any:
        area, number = _place(point)
        if area in BITS:
            return self.client.write_coil(number, bool(value), device_id=self.unit)
        words = self.client.convert_to_registers(value, *self._form(point))
        if len(words) == 1:
            return self.client.write_register(number, words[0], device_id=self.unit)
        return self.client.write_registers(number, words, device_id=self.unit)


def _fault(answer: Any) -> str:
    """The library returns the device's errors, and does not raise them."""
    if not answer.isError():
        return ""
    meaning = {1: "illegal function", 2: "no such address", 3: "illegal value"}.get(answer.exception_code, "a fault")
    return f"got Modbus exception {answer.exception_code} ({meaning})"
