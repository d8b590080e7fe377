"""A loop through each protocol, on real servers on the loopback."""

import signal
import subprocess
import time
from contextlib import closing

import pytest
from benches import LIBRARIES, SAFE, Bench, logged, until


@pytest.fixture
def bench(request, tmp_path):
    with closing(Bench(request.param, tmp_path)) as made:
        yield made


@pytest.mark.parametrize("bench", LIBRARIES, indirect=True)
def test_a_loop_survives_garbage_a_mute_device_an_outage_and_a_kill(bench):
    server, live = bench.serve(), bench.live()
    bench.settle()

    (bench.folder / "garbage").touch()
    until(lambda: bench.status()["driver"] == "safe values" and bench.commands()[-1] == SAFE)
    assert "unread T" in bench.status()["alarms"] and "ALARM: T " in bench.said()
    (bench.folder / "garbage").unlink()
    bench.settle()

    server.send_signal(signal.SIGSTOP)
    until(lambda: bench.status()["driver"] == "safe values")
    sent, when = len(bench.commands()), bench.status()["time"]
    until(lambda: bench.status()["time"] > when + 0.5)  # the clock goes on
    resumed = time.monotonic()
    server.send_signal(signal.SIGCONT)
    until(lambda: len(bench.commands()) > sent + 1)
    if bench.kind != "serial":  # what a serial port has sent is out of our hands
        assert len(bench.commands()) - sent <= 3 + (time.monotonic() - resumed) / 0.05  # there is no backlog
    bench.settle()

    server.kill()
    until(lambda: "link" in bench.status()["alarms"] and bench.status()["driver"] == "safe values")
    sent = len(bench.commands())
    bench.serve()
    bench.settle()
    assert bench.kind == "mqtt" or bench.commands()[sent] < 30  # it ramps up, and replays nothing

    live.kill()
    live.wait()
    rows, live = len(logged(bench.out)), bench.live()
    bench.settle()
    live.send_signal(signal.SIGINT if bench.kind in ("mqtt", "serial") else signal.SIGTERM)
    assert live.wait(30) == 0, bench.said()
    until(lambda: bench.commands()[-1] == SAFE, 5)
    readings = [float(row["T"]) for row in logged(bench.out) if row["T"]]
    assert len(logged(bench.out)) > rows and min(readings) >= 19.9 and "Going on with" in bench.said()


@pytest.mark.parametrize("bench", LIBRARIES, indirect=True)
def test_a_check_reads_and_writes_nothing(bench, sadp_command):
    bench.serve()
    status, said, _ = sadp_command("live", bench.file(), "--check", "--out", bench.out)
    assert status == 0 and " 20" in said and not bench.commands() and not bench.out.exists()


@pytest.mark.parametrize("bench", ["modbus"], indirect=True)
def test_modbus_names_a_wrong_address_and_a_wrong_word_order(bench, sadp_command):
    from pymodbus.client import ModbusTcpClient

    bench.serve()
    with ModbusTcpClient("127.0.0.1", port=bench.port) as client:
        client.write_registers(2, [0x41AD, 0x999A])  # 21.7
    float32 = {"address": "holding:2", "type": "float32"}
    bench.rig["disturbances"] = [
        {"name": "right", **float32},
        {"name": "turned", "word_order": "little", **float32},
        {"name": "absent", "address": "input:999"},
    ]
    status, said, error = sadp_command("live", bench.file(), "--check")
    assert status == 1 and "turned and absent cannot be read" in error
    assert "21.7" in said and "word_order is likely wrong" in said and "no such address" in said


@pytest.mark.parametrize("bench", ["modbus"], indirect=True)
def test_safe_values_that_cannot_be_delivered_are_an_error(bench, sadp_command, monkeypatch):
    monkeypatch.setattr("sadp_jax.live.outputs.LAST_WORD", 0.3)
    status, _, error = sadp_command("live", bench.file(), "--steps", 3)
    assert status == 1 and "MAY NOT HAVE ARRIVED: heat" in error and "nothing answers" in error


@pytest.mark.parametrize("bench", ["mqtt"], indirect=True)
def test_a_retained_message_is_an_order_but_no_reading(bench):
    from paho.mqtt import publish, subscribe

    bench.serve()
    broker = {"hostname": "127.0.0.1", "port": bench.port}
    publish.multiple([("rig/wanted", "38", 0, True), ("rig/old", "30", 0, True)], **broker)
    bench.rig |= {
        "status": "rig/status",
        "mode_from": "rig/mode",
        "disturbances": [{"name": "old", "address": "rig/old"}],
    }
    bench.rig["measurements"][0]["setpoint_from"] = "rig/wanted"
    bench.live()
    bench.settle(38)
    assert bench.status()["alarms"]["unread old"] == "old is only a retained message"
    publish.single("rig/mode", "advise", **broker)
    until(lambda: bench.status()["mode"] == "advise")
    sent = len(bench.commands())
    assert b'"mode": "advise"' in subscribe.simple("rig/status", **broker).payload
    time.sleep(0.3)
    assert len(bench.commands()) == sent


def certify(folder, name):
    names = f"subjectAltName=IP:127.0.0.1,URI:urn:{name}"
    command = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -addext {names} -keyout {name}.key -out {name}.pem"
    try:
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    except FileNotFoundError:
        pytest.skip("openssl is not installed")


@pytest.mark.parametrize("bench", ["mqtt"], indirect=True)
def test_mqtt_takes_certificates_and_a_password_that_is_never_shown(bench, sadp_command, monkeypatch):
    folder, secret = bench.folder, "correct-horse"
    for name in ("server", "client"):
        certify(folder, name)
    subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "users", "operator", secret], check=True)
    files = {"certfile": "server.pem", "keyfile": "server.key", "cafile": "client.pem", "password_file": "users"}
    bench.broker_settings = "require_certificate true\n" + "\n".join(
        f"{key} {folder / name}" for key, name in files.items()
    )
    bench.serve()
    bench.rig["link"] |= {"ca": "server.pem", "certificate": "client.pem", "key": "client.key"}
    bench.rig["link"] |= {"username": "operator", "password_env": "RIG_PASSWORD"}
    bench.rig["mode"] = "manual"
    monkeypatch.setattr("sadp_jax.live.run._wait_for_readings", lambda loop: loop.connection.connect(10))
    monkeypatch.setenv("RIG_PASSWORD", secret)
    status, *said = sadp_command("live", bench.file(), "--out", bench.out, "--steps", 3)
    assert status == 0 and not any(secret.encode() in path.read_bytes() for path in bench.out.iterdir())
    monkeypatch.setenv("RIG_PASSWORD", f"{secret}!")
    status, *refused = sadp_command("live", bench.file(), "--check")
    assert status == 1 and "Not authorized" in refused[1] and secret not in "".join(said + refused)
    bench.rig["link"]["ca"] = "client.pem"
    assert "certificate verify failed" in sadp_command("live", bench.file(), "--check")[2]


@pytest.mark.parametrize("bench", ["opcua"], indirect=True)
def test_opcua_is_encrypted_for_the_server_that_is_named(bench, sadp_command):
    for name in ("server", "client"):
        certify(bench.folder, name)
    bench.serve()
    assert sadp_command("live", bench.file(), "--check")[0] == 1
    bench.rig["link"] |= {"certificate": "client.pem", "key": "client.key", "server_certificate": "server.pem"}
    status, said, error = sadp_command("live", bench.file(), "--check")
    assert status == 0 and " 20" in said, error
