"""Whatever JAX takes away, the results stay. Each test has a cost function of its own, so that nothing is cached."""

import sys
import warnings

import jax
import numpy as np
import pytest
from support import A, B

import sadp_jax as sadp
from sadp_jax import fallback, threefry
from sadp_jax.compiler import dispatch, entrywise, kernel, toolchain

pytestmark = pytest.mark.optimised

PLANT = sadp.plants.linear(A, B, x0=[1, 0], process_noise=0.1)


def results(*uses):
    controller = sadp.paper_controller(lambda x, u: x @ x + u @ u, "gd", window=1, beta=0.01, n_states=2, n_inputs=1)
    kernel.compiled.cache_clear()
    calls = {
        "act": lambda: [agent.act([1, k]) for agent in [sadp.Agent(controller)] for k in range(3)],
        "simulate": lambda: sadp.simulate(PLANT, controller, 0, 4).x,
        "monte_carlo": lambda: sadp.monte_carlo(PLANT, controller, 0, 2, 4, chunk_size=2).total_cost,
    }
    return {use: np.array(calls[use]()) for use in uses or calls}


@pytest.fixture(scope="module", autouse=True)
def no_c_compiler():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(toolchain.SWITCH, "0")
        yield


@pytest.fixture(scope="module")
def expected():
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # the JAX under test takes every shortcut
        return results()


def agree(found, expected):
    for use, values in found.items():
        np.testing.assert_allclose(values, expected[use], rtol=1e-12)


def gone(*_, **__):
    raise AttributeError("gone from JAX")


def test_an_option_that_xla_drops_is_left_out(monkeypatch):
    known = dict(kernel.OPTIONS)
    monkeypatch.setitem(kernel.OPTIONS, "xla_cpu_dropped", True)
    with pytest.warns(RuntimeWarning, match="option xla_cpu_dropped .*No such compile option"):
        assert kernel.compiler_options("cpu") == known


def test_a_program_that_does_not_compile_is_built_again_plainly(expected, monkeypatch):
    monkeypatch.setattr(kernel, "_accepted", lambda *_: {"xla_cpu_dropped": True})
    with pytest.warns(RuntimeWarning, match="the fast path failed .*SADP_PLAIN_JAX=1") as caught:
        agree(results(), expected)
    assert len(caught) == 3


@pytest.mark.parametrize(
    ("use", "take_away"),
    [
        ("act", lambda patch: patch.setitem(sys.modules, "jax.experimental.xla_metadata", None)),
        ("act", lambda patch: patch.setattr(dispatch, "_apply", gone)),
        ("simulate", lambda patch: patch.setattr(entrywise._Interpreter, "apply", gone)),
        ("monte_carlo", lambda patch: patch.setattr(entrywise, "operations", gone)),
    ],
)
def test_a_rewrite_that_fails_is_given_up(use, take_away, expected, monkeypatch):
    take_away(monkeypatch)
    with pytest.warns(RuntimeWarning, match="goes on without it"):
        agree(results(use), expected)


@pytest.mark.filterwarnings("error")
def test_the_switch_takes_no_shortcut(expected, monkeypatch):
    monkeypatch.setenv(fallback.SWITCH, "1")
    for owner, name in (
        (kernel, "_accepted"),
        (kernel, "_is_self_contained"),
        (dispatch, "_evaluate"),
        (entrywise, "operations"),
        (threefry, "_primitive"),
    ):
        monkeypatch.setattr(owner, name, gone)
    agree(results(), expected)


def test_the_bits_are_the_same_without_the_primitive(monkeypatch):
    operands = np.random.default_rng(0).integers(2**32, size=(4, 100), dtype=np.uint32)
    expected = threefry.threefry(operands)
    monkeypatch.setattr(threefry, "_primitive", gone)
    with pytest.warns(RuntimeWarning, match="Threefry"):
        np.testing.assert_array_equal(threefry.threefry(operands), expected)


def test_tracing_is_noticed_without_the_trace_state(monkeypatch):
    monkeypatch.setattr(kernel, "core", None)
    assert not kernel.inside_transformation(1.0)
    assert jax.jit(lambda: kernel.inside_transformation())() and jax.vmap(kernel.inside_transformation)(np.ones(1))


@pytest.mark.filterwarnings("error")
def test_the_callers_own_error_costs_no_shortcut():
    shortcut = fallback.Shortcut("a shortcut", lambda x: 1 / x, lambda x: 2 / x)
    with pytest.raises(ZeroDivisionError):
        shortcut(0)
    assert shortcut(1) == 1 and not fallback.is_plain()
