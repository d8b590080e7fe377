import json

import jax
import pytest

from sadp_jax.control import objectives
from sadp_jax.studies import gradcheck


@pytest.mark.slow
def test_gradcheck_passes(sadp_command):
    status, output, _ = sadp_command("gradcheck", "--cases", 1, "--json")
    checks = json.loads(output)["checks"]
    assert status == 0 and len(checks) == 25
    assert max(check["error"] for check in checks if check["against"] == "hand-derived") < 1e-10


def test_gradcheck_catches_a_wrong_gradient(sadp_command, monkeypatch):
    total = objectives.total

    def slightly_wrong(*arguments, **options):
        value = total(*arguments, **options)
        return value + 1e-6 * (value - jax.lax.stop_gradient(value))

    monkeypatch.setattr(objectives, "total", slightly_wrong)
    monkeypatch.setattr(gradcheck, "_actor_gradient", lambda *a, f=gradcheck._actor_gradient: f(*a))  # traced afresh
    status, output, _ = sadp_command("gradcheck", "--cases", 1, "--no-closed-loop")
    assert status == 1 and output.count("MISMATCH") == 8
