"""Parts fit together, whichever scheme they come from and whoever wrote them."""

import inspect
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from released import COST, REFERENCE, SMALL, A, B, close_loop
from support import lqr

import sadp_jax as sadp
from sadp_jax.control.critics.riccati import RiccatiCritic
from sadp_jax.control.interfaces import Rule
from sadp_jax.control.schemes import SCHEMES, setting

GAIN, VALUE = lqr(A, B, np.asarray(COST.Q), np.asarray(COST.R))


@jax.tree_util.register_dataclass
@dataclass
class ValueIteration:
    """One Bellman backup of Q = ½zᵀHz at each step, from the problem's `predict` and `cost` alone."""

    def init(self, n, m):
        return jnp.eye(n + m)

    def value(self, H, x, u):
        return (z := jnp.concatenate([x, u])) @ H @ z / 2

    def update(self, H, problem, u):
        n, origin = len(problem.x), jnp.zeros(len(H))
        F = jax.jacfwd(lambda z: problem.predict(z[:n], z[n:]))(origin)
        V = H[:n, :n] - H[:n, n:] @ H[n:, :n] / H[n, n]
        return jax.hessian(lambda z: problem.cost(z[:n], z[n:]))(origin) + F.T @ V @ F, {}


@jax.tree_util.register_dataclass
@dataclass
class Hold(Rule):
    """Keeps each action for two steps."""

    def init(self, key, m):
        return jnp.array(False)

    def apply(self, holding, problem, decision):
        return ~holding, decision._replace(u=jnp.where(holding, problem.applied, decision.u)).flagged(saturated=holding)


def test_the_nonlinear_estimator_works_with_a_users_own_critic():
    agent = sadp.Agent(replace(sadp.nonlinear_controller(COST, -2, 2, **SMALL), critic=ValueIteration()))
    x, _ = close_loop(agent, np.zeros(2), 150, seed=0)
    H = agent.state.weights
    np.testing.assert_allclose(x, REFERENCE, atol=0.02)
    np.testing.assert_allclose(H[2:, :2] / H[2, 2], GAIN, rtol=0.1)


def test_a_users_own_rule_has_the_last_word_and_its_state_is_saved(tmp_path):
    usual = sadp.controller(COST, -2, 2)
    agent, resumed = (sadp.Agent(replace(usual, rules=(*usual.rules, Hold()))) for _ in range(2))
    x, us = close_loop(agent, np.zeros(2), 151, seed=0)
    assert (us[1::2] == us[:-1:2]).all() and (us[2::2] != us[1::2]).mean() > 0.9
    np.testing.assert_allclose(x, REFERENCE, atol=0.02)
    agent.save(tmp_path / "agent.npz"), resumed.load(tmp_path / "agent.npz")
    assert resumed.act(x, REFERENCE) == us[-1] and resumed.info.saturated
    with pytest.raises(ValueError, match="each rule needs a name of its own"):
        replace(usual, rules=(Hold(), Hold())).init(0)


def test_the_riccati_critic_works_on_the_published_filter():
    controller = replace(sadp.paper_controller(COST, filter_noise=1e-9), critic=RiccatiCritic())
    state, us, xs = controller.init(0), np.random.default_rng(0).normal(size=(20, 1)), [np.zeros(2)]
    for u in us:
        xs.append(A @ xs[-1] + B @ u)
    state = jax.jit(lambda state: controller.step(controller.learn(state, np.array(xs), us), xs[-1])[0])(state)
    x = np.array([1.0, -2])
    assert controller.critic.value(state.weights, x, -GAIN @ x) == pytest.approx(x @ VALUE @ x / 2, rel=1e-5)


@pytest.mark.parametrize("make", [sadp.controller, sadp.paper_controller])
def test_the_state_of_another_horizon_is_refused(make):
    plant, long, state = sadp.plants.linear(A, B), make(COST, horizon=12), make(COST, horizon=4).init(0)
    for run in (sadp.simulate, sadp.monte_carlo):
        with pytest.raises(ValueError, match="its stack does not fit"):
            run(plant, long, 0, state=state)
    with pytest.raises(ValueError, match="state has a horizon of 4, but the controller one of 12"):
        long.step(state, np.zeros(2))


def test_a_state_can_be_rebuilt_from_what_unpacking_gives():
    state = sadp.controller(COST, du_max=1).init(0)
    assert jax.tree.structure(sadp.ControllerState(*state)) == jax.tree.structure(state)


@pytest.mark.parametrize("name", SCHEMES)
def test_a_schemes_row_names_only_what_its_controllers_have(name):
    scheme = SCHEMES[name]
    given = {"cost": COST, "scheme": name, "u_min": -1, "u_max": 1, "kp": [[1, 0]], "model": (A, B), **SMALL}
    controller = scheme.build(**{key: given[key] for key in given.keys() & scheme.arguments.keys()})
    assert controller.scheme == name and inspect.isfunction(scheme.build)
    assert {*(scheme.tuned or "").split(), *scheme.from_plant.split()} <= scheme.arguments.keys()
    either = {"actor.law.gain"} if name == "pid" else {key for key in scheme.stored.split() if "law.gain" not in key}
    for key in (*scheme.resolved.split(), *scheme.stored.split()):
        if "law" not in key or key not in either:  # the two fixed laws share their stored names
            setting(controller, key)
