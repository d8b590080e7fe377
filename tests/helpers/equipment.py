"""A heater behind a real server on the loopback: python equipment.py KIND PORT FOLDER.

It notes each command in FOLDER/commands, and sends nonsense for as long as FOLDER/garbage exists.
"""

import asyncio
import json
import os
import sys
import time
import tty
from pathlib import Path


class Heater:
    def __init__(self, folder):
        self.folder, self.y, self.u, self.when = Path(folder), 20.0, 0.0, time.monotonic()

    def command(self, u):
        self.read()
        self.u = float(u)
        with (self.folder / "commands").open("a") as file:
            file.write(f"{self.u}\n")

    def read(self):
        """A time constant of half a second. None stands for garbage."""
        now = time.monotonic()
        self.y += (20 + 0.5 * self.u - self.y) * min((now - self.when) / 0.5, 1)
        self.when = now
        return None if (self.folder / "garbage").exists() else self.y


async def modbus(heater, port):
    from pymodbus.server import ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    async def access(function, first, address, count, registers, written):
        if written and function in (6, 16) and address == 0:
            heater.command(written[0] / 100)
        if function == 4:
            registers[0] = 0x8000 if (y := heater.read()) is None else round(100 * y)

    bits, words = (
        SimData(0, count=16, values=False, datatype=DataType.BITS),
        SimData(0, count=8, datatype=DataType.REGISTERS),
    )
    device = SimDevice(1, simdata=([bits], [bits], [words], [words]), action=access)
    await ModbusTcpServer(device, address=("127.0.0.1", port)).serve_forever()


async def opcua(heater, port):
    from asyncua import Server, ua
    from asyncua.common.callback import CallbackType

    await (server := Server()).init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    if (heater.folder / "server.pem").exists():
        await server.load_certificate(heater.folder / "server.pem")
        await server.load_private_key(heater.folder / "server.key", format="pem")
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    y, u = [await server.nodes.objects.add_variable(f"ns=1;s={name}", name, 0.0, ua.VariantType.Float) for name in "yu"]
    await u.set_writable()

    async def written(event, _):
        for one in event.request_params.NodesToWrite:
            if one.NodeId == u.nodeid:
                heater.command(one.Value.Value.Value)

    server.subscribe_server_callback(CallbackType.PostWrite, written)
    async with server:
        while True:
            status = ua.StatusCodes.Good if (reading := heater.read()) else ua.StatusCodes.Uncertain
            value = ua.DataValue(ua.Variant(reading or 21.0, ua.VariantType.Float), ua.StatusCode(status))
            await server.write_attribute_value(y.nodeid, value)
            await asyncio.sleep(0.02)


async def mqtt(heater, port):
    from paho.mqtt import client as paho

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("rig/u")
    client.on_message = lambda _client, _data, message: heater.command(message.payload)
    client.reconnect_delay_set(0.1, 0.1)
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    while True:
        client.publish("rig/y", json.dumps({"probe": {"T": y}}) if (y := heater.read()) else b'{"probe\xff')
        await asyncio.sleep(0.02)


async def serial(heater, _):
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    (heater.folder / "tty").unlink(missing_ok=True)
    (heater.folder / "tty").symlink_to(os.ttyname(slave))
    received = b""
    while True:
        line = f"y={y:.3f}, other=1\r\n".encode() if (y := heater.read()) else b"y=2\xfe1.5\x00\r\n"
        try:
            os.write(master, line[:3])  # in two parts, of which the first is a number too
            await asyncio.sleep(0.01)
            os.write(master, line[3:])
        except BlockingIOError:  # nobody is reading
            await asyncio.sleep(0.01)
        try:
            *lines, received = (received + os.read(master, 4096)).split(b"\n")
        except BlockingIOError:
            lines = []
        for command in lines:
            heater.command(command.removeprefix(b"u="))
        await asyncio.sleep(0.01)


if __name__ == "__main__":
    asyncio.run(globals()[sys.argv[1]](Heater(sys.argv[3]), int(sys.argv[2])))
