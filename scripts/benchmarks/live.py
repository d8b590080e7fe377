"""`sadp live` for a long time: its clock over Modbus with the page open, and its memory."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack, closing
from importlib import resources
from pathlib import Path

import tomli_w

from benchmarks.options import size

sys.path.insert(0, str(Path(__file__).parents[2] / "tests/helpers"))
SADP = sys.executable, "-m", "sadp_jax"


def clock() -> None:
    """The learner with a limit and a backup, at 50 Hz, on pymodbus's server in another process."""
    from benches import PI, Bench, logged
    from playwright.sync_api import sync_playwright

    with ExitStack() as stack:
        bench = stack.enter_context(closing(Bench("modbus", Path(stack.enter_context(tempfile.TemporaryDirectory())))))
        learner = {"u_min": 0, "u_max": 100, "lags": "auto", "y_max": 60, "move_weight": 0.1, "backup": "pid"}
        bench.rig |= {"dt": 0.02, "cost": {"Q": 4, "R": 0.01}, "controllers": [learner, PI]}
        bench.rig["schedule"] = [{"at": 30 * k, "setpoints": {"T": 45 + 8 * (k % 2)}} for k in range(20)]
        bench.serve()
        bench.out.mkdir()
        watch = stack.enter_context(
            subprocess.Popen([*SADP, "watch", bench.out, "--port", "0"], stdout=subprocess.PIPE, text=True)
        )
        stack.callback(watch.kill)
        address = re.findall(r"http://\S+", watch.stdout.readline())[0]
        if chromium := shutil.which("chromium"):
            stack.enter_context(sync_playwright()).chromium.launch(executable_path=chromium).new_page().goto(address)
        steps = str(size(30_000, 100))
        subprocess.run(
            [*SADP, "live", bench.file(), "--out", bench.out, "--steps", steps], stdout=subprocess.DEVNULL, check=True
        )
        rows, missed = logged(bench.out), json.loads((bench.out / "status.json").read_text())["missed"]
    late = sum(not row["T"] or not row["heat"] for row in rows)
    print(f"{len(rows):,} samples, with the page {'open' if chromium else 'not open, as there is no Chromium'}")
    print(f"missed ticks: {missed} ({missed / (missed + len(rows)):.3%}); late readings or commands: {late}")
    print(f"the learner drove in {sum(row['driver'] == 'learner' for row in rows) / len(rows):.1%} of them")


def memory() -> None:
    """The starter's simulated heater, as fast as it can run."""
    rig, steps = (
        tomllib.loads(resources.files("sadp_jax.files").joinpath("rig.toml").read_text("utf-8")),
        size(10**6, 2000),
    )
    rig["link"]["speed"], rig["save_every"], sizes = float("inf"), 5, []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rig.toml").write_text(tomli_w.dumps(rig))
        command, log = [*SADP, "live", "rig.toml", "--out", "out", "--steps", str(steps)], Path(folder, "out/log.csv")
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as live:
            while live.poll() is None:
                resident = re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{live.pid}/status").read_text())
                sizes += [int(kilobytes) / 1024 for kilobytes in resident if log.exists()]
                time.sleep(0.1)
    tenths = ", ".join(f"{sizes[k * len(sizes) // 10]:.0f}" for k in range(1, 10))
    print(f"{steps:,} steps in {len(sizes) / 10:.0f} s; resident MB after each tenth: {tenths}")
