"""Equipment and `sadp live`, each in a process of its own."""

import csv
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import tomli_w

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH')}:/usr/sbin")
LIBRARIES = {"modbus": "pymodbus", "mqtt": "paho.mqtt", "opcua": "asyncua", "serial": "serial"}
PI = {"scheme": "pid", "kp": 1.0, "ki": 3.0, "u_min": 0.0, "u_max": 100.0}
SAFE = 5.0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.03)
    return found


class Bench:
    def __init__(self, kind, folder):
        pytest.importorskip(LIBRARIES[kind])
        if kind == "mqtt" and not MOSQUITTO:
            pytest.skip("mosquitto is not installed")
        self.kind, self.folder, self.port, self.processes, self.out = kind, folder, free_port(), [], folder / "out"
        self.broker_settings = "allow_anonymous true"
        link, y, u = {
            "modbus": ({}, {"address": "input:0", "scale": 0.01}, {"address": "holding:0", "scale": 0.01}),
            "mqtt": ({}, {"address": "rig/y", "field": "probe.T", "max_age": 0.3}, {"address": "rig/u"}),
            "opcua": ({}, {"address": "ns=1;s=y"}, {"address": "ns=1;s=u"}),
            "serial": ({"port": str(folder / "tty")}, {"address": "y", "max_age": 0.3}, {"address": "u"}),
        }[kind]
        self.rig = {
            "dt": 0.05,
            "mode": "auto",
            "link": {"kind": kind, **(link or {"host": "127.0.0.1", "port": self.port})},
            "measurements": [{"name": "T", "valid": [0, 100], "setpoint": 45, **y}],
            "actuators": [{"name": "heat", "safe": SAFE, **u}],
            "controllers": [PI],
        }

    def _start(self, *command, **options):
        self.processes.append(subprocess.Popen(list(map(str, command)), **options))
        return self.processes[-1]

    def serve(self):
        """The process that the link talks to."""
        (self.folder / "tty").unlink(missing_ok=True)
        if self.kind != "mqtt" or not self.processes:
            server = self._start(
                sys.executable, Path(__file__).with_name("equipment.py"), self.kind, self.port, self.folder
            )
        if self.kind == "mqtt":
            user = "user root\n" * (os.getuid() == 0)  # or it could not read the test's files
            (self.folder / "broker").write_text(f"{user}listener {self.port} 127.0.0.1\n{self.broker_settings}\n")
            server = self._start(MOSQUITTO, "-c", self.folder / "broker", stderr=subprocess.DEVNULL)
        until((self.folder / "tty").exists if self.kind == "serial" else self._is_listening)
        return server

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def file(self):
        (path := self.folder / "rig.toml").write_text(tomli_w.dumps(self.rig))
        return path

    def live(self):
        command = sys.executable, "-m", "sadp_jax", "live", self.file(), "--out", self.out
        with (self.folder / "said").open("a") as said:
            return self._start(*command, stdout=said, stderr=said)

    def said(self):
        return (self.folder / "said").read_text()

    def commands(self):
        path = self.folder / "commands"
        return [float(line) for line in path.read_text().split()] if path.exists() else []

    def status(self):
        path = self.out / "status.json"
        return (
            json.loads(path.read_text())
            if path.exists()
            else {"readings": [None], "alarms": {}, "driver": "", "time": 0}
        )

    def settle(self, setpoint=45):
        """Wait for a new status in which the loop holds the setpoint."""
        start = time.time()
        until(lambda: (now := self.status())["time"] > start and abs((now["readings"][0] or 0) - setpoint) < 1.5)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()


def logged(folder):
    with (folder / "log.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
