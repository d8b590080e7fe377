"""Lines of text on a serial port, through pyserial."""

import json
import re
import threading
import time
from collections.abc import Sequence
from typing import Any

from sadp_jax import extras
from sadp_jax.live.links import UNSENT, Link, Reading
from sadp_jax.live.schema import Point

LONGEST_LINE = 4096
_PAIR = re.compile(r"([^\s,;:=]+) *[:=] *([^\s,;]+)")


def fields(line: str) -> dict[str, Any]:
    """Those of a JSON object, of `name=value` or `name:value` pairs, or of bare numbers, which count from 1."""
    if line.startswith("{"):
        try:
            return json.loads(line)
        except (ValueError, RecursionError):
            return {}
    if pairs := _PAIR.findall(line):
        return dict(pairs)
    cells = re.split(r" *[,;\t] *| +", line)
    return {str(k): cell for k, cell in enumerate(cells, 1)} if re.match(r"[-+.\d]|nan", line, re.I) else {}


class Adapter(Link):
    needed, allowed = ("port",), ("baud",)
    pushed = True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.serial, self.device = extras.require("serial", "serial"), None
        if not isinstance(self.table.port, str):
            raise ValueError(f'port must be a name such as "/dev/ttyACM0" or "COM3", got {self.table.port!r:.40}')

    def check(self, point: Point, *, written: bool) -> None:
        if not re.fullmatch(r"[^\s,;:=]+", point.address or ""):
            raise ValueError(f"address must be a field's name or number, got {point.address!r:.40}")

    def open(self) -> None:
        options = {"timeout": 0.1, "write_timeout": self.timeout, "exclusive": True}
        self.device = device = self.serial.Serial(self.table.port, self.table.baud or 115200, **options)
        device.reset_input_buffer()
        self.latest, self.closing = dict[str, tuple[Any, float]](), False
        self.listener = threading.Thread(target=self._listen, args=(device,), daemon=True)
        self.listener.start()

    def _listen(self, device: Any) -> None:
        """Only whole lines count, and the first may have lost its start. A backlog would hide the newest."""
        wanted, rest, is_whole = {point.address for point in self.rig.read_points}, b"", False
        try:
            while not self.closing:
                *lines, rest = re.split(rb"[\r\n]", rest + device.read(device.in_waiting or 1))
                for line in lines[not is_whole :]:
                    found = fields(line.decode(errors="replace").strip())
                    self.latest |= {name: (found[name], time.monotonic()) for name in wanted & found.keys() if name}
                is_whole |= bool(lines)
                if len(rest) > LONGEST_LINE:
                    rest, is_whole = b"", False
        except (OSError, TypeError):  # unplugged; `read` says so
            return

    def close(self) -> None:
        if self.device is not None:
            self.closing = True
            self.listener.join()
            self.device.close()
            self.device = None

    def read(self, points: Sequence[Point]) -> list[Reading]:
        if not self.listener.is_alive():
            raise ConnectionError(f"{self.table.port} has gone")
        found = (self.latest.get(point.address or "") for point in points)
        return [Reading(one[0], age=time.monotonic() - one[1]) if one else Reading(fault=UNSENT) for one in found]

    def write(self, commands: Sequence[tuple[Point, Any]]) -> list[str]:
        assert self.device is not None
        lines = (
            f"{point.address}={value if isinstance(value, str) else format(value, '.9g')}\n"
            for point, value in commands
        )
        self.device.write("".join(lines).encode())
        deadline = time.monotonic() + self.timeout
        while self.device.out_waiting:
            if time.monotonic() > deadline:
                self.device.reset_output_buffer()  # or it would arrive when it is old
                raise ConnectionError(f"{self.table.port} takes no data")
            time.sleep(0.001)
        return [""] * len(commands)
