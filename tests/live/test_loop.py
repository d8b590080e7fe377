"""`sadp live` on a simulated plant and on a Python object."""

import errno
import json
import threading
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from benches import PI, logged, until

import sadp_jax as sadp
from sadp_jax.files import lock
from sadp_jax.live import loop, record, run

OUT = Path("out")
OBJECT = """
import time
class Oven:
    level, wanted, mode, writes, hang = 30.0, 45.0, "auto", [], 0
    def __init__(self): self.y = 35.0
    def temperature(self):
        time.sleep(self.hang)
        self.y += 0.2 * (20 + 0.5 * self.level - self.y)
        return self.y
    def heat(self, u):
        self.level = u
        self.writes.append(u)
        open("writes", "a").write(f"{u}\\n")
oven = Oven()
"""


@pytest.fixture
def rig(sadp_command):
    """The starter, as fast as it can run."""
    assert sadp_command("init", "--live")[0] == 0
    contents = tomllib.loads(Path("rig.toml").read_text(encoding="utf-8"))
    contents["link"]["speed"] = np.inf
    return contents


@pytest.fixture
def with_pi(rig):
    return rig | {"controllers": [{**rig["controllers"][1]}]}


@pytest.fixture
def oven(rig):
    Path("oven.py").write_text(OBJECT)
    return {
        "dt": 0.02,
        "mode": "auto",
        "link": {"kind": "python", "object": "oven.py:oven"},
        "measurements": [{"name": "temperature", "address": "temperature", "setpoint": 45}],
        "actuators": [{"name": "heater", "address": "heat", "safe": 0, "readback": "level"}],
        "controllers": [PI | {"ki": 10.0}],
    }


@pytest.fixture
def live(sadp_command):
    def started(contents, steps, status=0):
        Path("rig.toml").write_text(tomli_w.dumps(contents), encoding="utf-8")
        found, said, error = sadp_command("live", "rig.toml", "--out", OUT, "--steps", steps)
        assert found == status, error
        return error or said

    return started


def column(name):
    return np.array([float(row[name] or "nan") for row in logged(OUT)])


def at_each_sample(monkeypatch, action):
    step = loop.Loop.step
    monkeypatch.setattr(loop.Loop, "step", lambda self, skipped: (action(self), step(self, skipped))[1])


def test_the_starter_learns_logs_for_identify_and_goes_on_with_another_limit(rig, live):
    rig["schedule"] = [{"at": 2000 * k, "setpoints": {"temperature": 50 - 10 * (k % 2)}} for k in range(1, 4)]
    live(rig, 600)
    assert [logged(OUT)[k]["driver"] for k in (0, -1)] == ["backup", "learner"] and len(logged(OUT)) == 600
    assert abs(column("temperature")[-20:] - 50).max() < 0.3
    found = sadp.identify(sadp.read_log(OUT / "log.csv", ["temperature"], ["heater"], time="time"), lags="auto")
    assert found.model.dt == pytest.approx(10) and found.response.gain.value.item() == pytest.approx(0.6, rel=0.03)

    rig["controllers"][0]["y_max"] = 38.0
    assert "Going on with" in live(rig, 150)
    assert {row["driver"] for row in logged(OUT)[600:]} == {"learner"} and 37 < column("temperature")[-30:].max() < 38
    assert "has learnt is for dt = 10" in live(rig | {"dt": 5.0, "plant": rig["plant"] | {"dt": 5.0}}, 1, status=1)


def test_modes_change_without_a_bump(with_pi, live):
    with_pi["schedule"] = [
        {"at": 1500, "mode": "manual", "setpoints": {"temperature": 60}},
        {"at": 2000, "mode": "advise"},
        {"at": 2500, "mode": "auto"},
    ]
    live(with_pi, 300)
    u, advice = column("heater"), column("heater advice")
    assert (u[149:250] == u[149]).all() and advice[249] > u[249] + 30
    assert 0 < u[250] - u[249] < 7 and np.abs(np.diff(u[240:])).max() < 10 and u[-1] > 60


def test_it_learns_while_it_only_advises(oven, live, monkeypatch):
    oven |= {"mode": "advise", "controllers": [{"u_min": 0, "u_max": 100}], "heartbeat": "wanted"}
    rng = np.random.default_rng(0)
    at_each_sample(monkeypatch, lambda self: setattr(self.connection.link.device, "level", rng.uniform(0, 100)))
    assert "No actuator was being driven" in live(oven, 40)
    agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 1), 0, 100))
    agent.adopt(OUT / "agent.npz")
    assert agent.structure.gain.item() == pytest.approx(0.5, rel=0.1) and not Path("writes").exists()


@pytest.mark.parametrize(("least_on", "least_off"), [(0, 0), (4, 6), (25, 15)])
def test_a_relay_keeps_its_least_times_and_gives_the_mean(with_pi, live, monkeypatch, least_on, least_off):
    with_pi |= {"mode": "manual"}
    with_pi["actuators"][0] |= {"manual": 35.0, "relay": {"min_on": least_on, "min_off": least_off}}
    writes, adapter = [], pytest.importorskip("sadp_jax.live.links.simulated").Adapter
    write = adapter.write
    monkeypatch.setattr(adapter, "write", lambda self, c: writes.append((self.clock.time, c[0][1])) or write(self, c))
    live(with_pi, 300)
    times, states = np.transpose(writes[:-1])
    switches = np.flatnonzero(np.diff(states)) + 1
    spells, was_on = np.diff(times[switches]), states[switches[:-1]] == 100
    assert set(states) == {0, 100} and writes[-1][1] == 0
    assert spells[was_on].min() >= least_on - 1e-6 and spells[~was_on].min() >= least_off - 1e-6
    assert column("temperature")[-100:].mean() == pytest.approx(20 + 0.6 * 35, abs=0.3)


def test_an_edit_takes_effect_and_a_bad_one_changes_nothing(oven, live, monkeypatch):
    def edit(running):
        def write(**changes):
            Path("rig.toml").write_text(tomli_w.dumps(oven | changes))

        try:
            write(dt=0.5)
            until(lambda: "needs a restart" in running.faults.get("edit", ""))
            write(mode="manuel")
            until(lambda: "mode must be" in running.faults.get("edit", ""))
            assert running.orders.values["mode"] == "auto"
            write(
                controllers=[PI | {"ki": 10.0, "u_max": 20.0, "du_max": 5.0}]
            )  # the rate is new, and must be compiled
            until(lambda: "edit" not in running.faults and running.sent[0] == 20)
            reached.append(True)
        finally:
            running.clock.stopped = True

    reached, editors = [], []
    at_each_sample(
        monkeypatch,
        lambda self: editors or (editors.append(threading.Thread(target=edit, args=(self,))), editors[0].start()),
    )
    said = live(oven, 10**6)
    assert reached and "the edit is refused, and changes nothing" in said and "has taken effect" in said


def test_the_link_gives_orders_that_outlast_a_restart(oven, live, monkeypatch):
    oven["mode_from"], oven["measurements"][0]["setpoint_from"] = "mode", "wanted"
    oven["measurements"][0]["valid"] = [0, 80]
    with monkeypatch.context() as patch:
        orders = {"wanted": [40, 500, 500], "mode": [2, "auto", "MANUAL"]}
        at_each_sample(
            patch,
            lambda self: [
                setattr(self.connection.link.device, key, values[min(self.clock.tick // 10, 2)])
                for key, values in orders.items()
            ],
        )
        assert "setpoint temperature, 500, is not valid" in live(oven, 40)
    del oven["mode_from"], oven["measurements"][0]["setpoint_from"]
    live(oven, 2)
    assert (logged(OUT)[-1]["mode"], column("temperature setpoint")[-1]) == ("manual", 40)


def test_a_call_that_hangs_is_a_late_reading_and_the_end_is_safe(oven, live, monkeypatch):
    monkeypatch.setattr("sadp_jax.live.outputs.LAST_WORD", 1.0)
    at_each_sample(monkeypatch, lambda self: setattr(self.connection.link.device, "hang", 60 * (self.clock.tick > 5)))
    assert "temperature is late" in live(oven, 30)
    assert np.isnan(column("temperature")[-10:]).all() and Path("writes").read_text().split()[-1] == "0.0"


def test_slow_readings_do_not_keep_the_safe_value_out(oven, live, monkeypatch):
    oven |= {"dt": 0.1, "patience": 1}
    at_each_sample(monkeypatch, lambda self: setattr(self.connection.link.device, "hang", 0.09 * (self.clock.tick > 2)))
    live(oven, 14)
    assert list(map(float, Path("writes").read_text().split())).count(0) > 2


def test_the_safe_value_waits_for_a_command_that_is_under_way(oven, live, monkeypatch):
    monkeypatch.setattr("sadp_jax.live.outputs.LAST_WORD", 2.0)
    Path("oven.py").write_text(
        OBJECT.replace("        self.level = u", "        time.sleep(1.3 * (len(self.writes) == 4))")
    )
    live(oven, 8)
    time.sleep(0.5)
    assert Path("writes").read_text().split()[-1] == "0.0"


def test_manual_takes_a_value_that_comes_with_it_and_no_older_one(oven, live, monkeypatch):
    def orders(self):
        device, stage = self.connection.link.device, min(len(samples) // 5, 4)
        device.mode, device.wanted = [("auto", 70), ("manual", 10), ("auto", 10), ("manual", 10), ("auto", 10)][stage]
        device.level = 655.35 if len(samples) == 15 else device.level  # a false read-back
        samples.append(1)

    oven["mode_from"], oven["actuators"][0]["manual_from"], samples = "mode", "wanted", []
    with monkeypatch.context() as patch:
        at_each_sample(patch, orders)
        assert "far outside u_min and u_max" in live(oven, 25)
    u = list(map(float, Path("writes").read_text().split()))
    assert u[7] == 10 and 10 != u[14] == u[17] < 100
    del oven["mode_from"], oven["actuators"][0]["manual_from"]
    live(oven | {"mode": "manual"}, 3)
    assert Path("writes").read_text().split()[-2] == "30.0"  # what the new object holds


def test_a_relay_that_is_found_on_keeps_its_least_time_but_not_against_a_lost_sensor(oven, live, monkeypatch):
    Path("oven.py").write_text(OBJECT.replace("30.0", "1"))
    oven["actuators"][0]["relay"], oven["measurements"][0]["setpoint"] = {"min_on": 30.0}, 0
    oven["measurements"][0]["valid"] = [-1, 99]
    at_each_sample(monkeypatch, lambda self: setattr(self.connection.link.device, "y", 1e3 * (self.clock.tick > 9)))
    live(oven, 30)
    writes = Path("writes").read_text().split()
    assert set(writes[:5]) == {"1"} and set(writes[-4:]) == {"0"}


def test_a_missed_tick_is_counted_and_skipped(oven, live, monkeypatch):
    at_each_sample(monkeypatch, lambda self: time.sleep(0.11 * (self.clock.missed < 4)))
    live(oven, 12)
    ticks = (column("time") - column("time")[0]) / 0.02
    np.testing.assert_allclose(ticks, ticks.round(), atol=0.01)
    assert 4 <= round(ticks[-1]) - 11 <= json.loads((OUT / "status.json").read_text())["missed"]


def test_an_error_leaves_the_safe_value(oven, live, monkeypatch):
    at_each_sample(monkeypatch, lambda self: self.clock.tick < 5 or 1 / 0)
    assert "ZeroDivisionError" in live(oven, 30, status=1)
    *_, before, last = map(float, Path("writes").read_text().split())
    assert before > 20 and last == 0


def test_a_full_disk_costs_the_record_and_not_the_control(with_pi, live, monkeypatch):
    append, calls = record.Record._append, []

    def filling(self, rows):
        calls.append(rows)
        if not 50 < len(calls) < 150:
            return append(self, rows)
        if len(calls) == 51:
            with (OUT / "log.csv").open("ab") as file:
                file.write(rows[:15])
        self._torn = True
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(record, "STATUS_EVERY", 0)
    monkeypatch.setattr(record, "BACKLOG", 1)
    monkeypatch.setattr(record.Record, "_append", filling)
    assert "ALARM: the log cannot be written (No space left on device)" in live(with_pi, 250)
    assert len(logged(OUT)) == 151 and abs(column("temperature")[-1] - 45) < 0.3 and (np.diff(column("time")) > 0).all()


def test_two_commands_cannot_share_a_folder(with_pi, live):
    OUT.mkdir()
    with lock.locked(OUT):
        assert "in use by another sadp command" in live(with_pi, 1, status=1)


def test_the_tclab_is_a_python_object(oven, sadp_command):
    pytest.importorskip("tclab")
    oven["link"]["object"], oven["measurements"][0]["address"] = "tclab:TCLabModel", "T1"
    oven["actuators"] = [{"name": "heater", "address": "U1", "safe": 0}]
    Path("rig.toml").write_text(tomli_w.dumps(oven))
    assert [round(one.value.number) for one in run.check(Path("rig.toml"))] == [21, 0]


MODBUS = {"kind": "modbus", "host": "127.0.0.1", "port": 1}


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("dt", 0, "dt must be greater than"),
        ("y_max", 1, "y_max is not a key here: it belongs under [[controllers]]"),
        ("link", MODBUS | {"password": "hunter2"}, "link.password is not a known key; put it in an environment"),
        ("link", MODBUS | {"baud": 1}, "kind modbus takes no baud"),
        ("link", {"kind": "opcua", "url": "opc.tcp://me:hunter2@127.0.0.1"}, "link: url must be like"),
        ("link", {"kind": "mqtt", "host": "127.0.0.1", "password_env": "hunter2"}, "password_env must name"),
        ("measurements.address", "inputs:0", "measurements[1]: address must be like"),
        ("measurements.valid", [5, 1], "measurements[1].valid must be [lowest, highest]"),
        ("measurements.valid", [0, 30], "setpoint is 45, which is outside the valid range"),
        ("measurements.name", "=cmd()", "measurements[1].name must be"),
        ("measurements.name", "heater", "the name 'heater' is used twice"),
        ("measurements.adress", "input:0", "did you mean 'address'"),
        ("actuators.address", "input:1", "cannot be written"),
        ("actuators.address", "coil:1", "give it relay = true"),
        ("actuators.scale", 0.001, "u_max is 100, but its type and scale hold only 0 to 65.535"),
        ("actuators.safe", -1, "safe is -1"),
        ("heartbeat", "holding:0", "heartbeat would write to 'holding:0', and so over actuators[1]"),
        ("schedule", [{"at": 5, "setpoints": {"temp": 1}}], "schedule[1].setpoints"),
        ("schedule", [{"at": 5}, {"at": "06:30"}], "schedule[2].at must be later"),
        ("controllers.Ti", 5, "ki = kp / Ti"),
    ],
)
def test_a_mistake_is_refused_with_its_place_before_anything_is_written(oven, live, place, value, message):
    pytest.importorskip(
        {"opcua": "asyncua", "mqtt": "paho"}.get(value.get("kind") if isinstance(value, dict) else "", "pymodbus")
    )
    oven |= {"link": MODBUS, "actuators": [{"name": "heater", "address": "holding:0", "safe": 0}]}
    oven["measurements"][0]["address"] = "input:0"
    table, _, key = place.rpartition(".")
    (oven[table][0] if table else oven)[key] = value
    error = live(oven, 1, status=1)
    assert message in error and "hunter2" not in error and not OUT.exists()
