import subprocess
import sys

from support import ROOT


def runner(*arguments):
    return subprocess.run([sys.executable, ROOT / "scripts/benchmark.py", *arguments], capture_output=True, text=True)


def test_the_runner_lists_its_parts_and_refuses_an_unknown_one():
    listed = [line.split()[0] for line in runner("--list", "swing_up", "speed.act").stdout.splitlines()]
    assert listed == ["speed.act", "swing_up.study", "swing_up.animation"]
    refused = runner("speed.act", "regret.recovry")
    assert refused.returncode == 2 and "did you mean 'regret.recovery'" in refused.stderr and not refused.stdout
