"""Real processes, on the loopback address only."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

import sadp_jax as sadp

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

TEXT = 'runs = {}\nsteps = {}\n[plant]\nname = "paper"\n[[controllers]]\nscheme = "gd"\nwindow = 2\n'


@contextmanager
def job(folder, processes, *options, devices=1):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", str(processes)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-m", "sadp_jax", "run", "e.toml", "--out", "out", *options]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    running = [
        subprocess.Popen(
            command + [*shared, "--process-id", str(i)] * (processes > 1), cwd=folder, env=environment, **pipes
        )
        for i in range(processes)
    ]
    try:
        yield running
    finally:
        for process in running:
            process.kill()
            process.communicate()


def test_two_processes_with_two_devices_each_equal_one_process(tmp_path):
    (tmp_path / "e.toml").write_text(TEXT.format(4999, 20))
    with job(tmp_path, 2, "--json", devices=2) as running:
        (output, error), (second_output, _) = (process.communicate(timeout=200) for process in running)
        assert [process.returncode for process in running] == [0, 0], error
    assert json.loads(output)["controllers"]["gd"]["runs"] == 4999 and not second_output
    shared, alone = sadp.load_results(tmp_path / "out")["gd"], sadp.run_experiment(tmp_path / "e.toml")["gd"]
    np.testing.assert_array_equal(shared.total_cost, alone.total_cost)
    for found, expected in zip(shared.bands["x"], alone.bands["x"], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_refusal_by_one_process_reaches_the_other_as_one_line(tmp_path):
    (tmp_path / "e.toml").write_text(TEXT.format(4999, 20))
    (tmp_path / "out").mkdir()
    (tmp_path / "out/runs.csv").write_text("mine")
    with job(tmp_path, 2, devices=2) as running:
        errors = [process.communicate(timeout=200)[1] for process in running]
        assert [process.returncode for process in running] == [1, 1], errors
    first, second = ([line for line in error.splitlines() if line and "Gloo" not in line] for error in errors)
    assert len(first) == 1 and "--force" in first[0]
    assert second == [first[0].replace("error:", "error: process 0 of the job stopped:")]


def test_a_lost_process_ends_the_job_and_resume_finishes_it(tmp_path):
    (tmp_path / "e.toml").write_text(TEXT.format(20_001, 5000))
    with job(tmp_path, 2) as (first, second):
        deadline = time.monotonic() + 200
        while not list(tmp_path.glob("out/.progress/*.npz")):
            assert first.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        second.terminate()  # as kill, timeout and scancel do
        assert second.wait(timeout=200) == -signal.SIGTERM
        error = first.communicate(timeout=200)[1]
        assert first.returncode == 1 and "lost contact with another process" in error and "Traceback" not in error
    assert not (tmp_path / "out/runs.csv").exists()
    with job(tmp_path, 1, "--resume") as (alone,):
        error = alone.communicate(timeout=200)[1]
        assert alone.returncode == 0, error
    resumed, unbroken = sadp.load_results(tmp_path / "out")["gd"], sadp.run_experiment(tmp_path / "e.toml")["gd"]
    np.testing.assert_array_equal(resumed.total_cost, unbroken.total_cost)
    np.testing.assert_array_equal(resumed.bands["cost"].std, unbroken.bands["cost"].std)
