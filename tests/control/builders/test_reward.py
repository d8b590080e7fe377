"""Control from a reward alone, and its parts against what is known by other means."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import sadp_jax as sadp
from sadp_jax.control.critics.fitted import FittedCritic
from sadp_jax.control.estimators.experience import dynamics, rewards, store
from sadp_jax.control.imagination import Imagination, Outcome, uniform
from sadp_jax.control.problem import Problem
from sadp_jax.control.specification import Specification

pytestmark = pytest.mark.optimised
CONTROLLER = sadp.reward_controller(-2, 2, n_states=3)


def swing(angle, rate, u):
    rate = np.clip(rate + 0.75 * np.sin(angle) + 0.15 * u, -8, 8)
    return angle + 0.05 * rate, rate


def episode(agent, reward, steps=200, angle=np.pi):
    """The cosines of a pendulum that starts at rest."""
    rate, told, seen = 0.0, {}, []
    agent.reset()
    for _ in range(steps):
        u = agent.act([np.cos(angle), np.sin(angle), rate], **told)[0]
        angle, rate = swing(angle, rate, u)
        told, seen = {"reward": reward(angle, u)}, [*seen, np.cos(angle)]
    return np.array(seen)


def test_a_pendulum_is_swung_up_for_a_sparse_reward_and_the_agent_goes_on_from_its_file(tmp_path):
    agent, twin = sadp.Agent(CONTROLLER), sadp.Agent(CONTROLLER, 5)
    for _ in range(4):
        upright = episode(agent, lambda angle, _: float(np.cos(angle) > 0.97))
    assert upright[-60:].min() > 0.97 and not agent.info.unrewarded
    top, bottom = agent.value([[1, 0, 0], [-1, 0, 0]])
    assert top == pytest.approx(1 / (1 - 0.98), rel=0.25) and bottom < 0.7 * top
    agent.save(tmp_path / "agent.npz")
    twin.load(tmp_path / "agent.npz")
    assert agent.act([1, 0, 0], reward=1) == twin.act([1, 0, 0], reward=1)


@pytest.mark.parametrize("reward", [lambda *_: np.nan, lambda *_: 1.0, lambda _, u: -(u**2)])
def test_a_reward_that_says_nothing_is_flagged_and_the_agent_explores(reward, monkeypatch):
    monkeypatch.setattr("sadp_jax.agent.agent.LONG_UNREWARDED", 100)
    agent = sadp.Agent(CONTROLLER)
    with pytest.warns(UserWarning, match="no reward so far has depended on the state"):
        assert episode(agent, reward, 150).max() > 0
    assert agent.info.unrewarded and agent.info.missing == np.isnan(reward(0, 0))


def test_a_missing_reward_is_refused_and_a_lost_sensor_rests_the_input():
    agent = sadp.Agent(CONTROLLER)
    episode(agent, lambda angle, _: np.cos(angle), 60)
    for options, message in (
        ({}, "reward is missing"),
        ({"reward": np.inf}, "infinity"),
        ({"reward": 0, "reference": [0] * 3}, "no reference"),
    ):
        with pytest.raises(ValueError, match=message):
            agent.act([1, 0, 0], **options)
    assert [agent.act([np.nan] * 3, reward=0) for _ in range(12)][-1] == 0 and agent.info.blind
    with pytest.raises(ValueError, match="only for a reward_controller"):
        sadp.Agent(sadp.pid(1.0)).act(0, reward=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_states": 17}, "at most 16 states"),
        ({}, "needs n_states"),
        ({"n_states": 2, "discount": 1}, "below 1"),
        ({"ranges": [(-180, 180)], "angles": [0]}, "looks like degrees"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        sadp.reward_controller(-1, 1, **arguments)


def test_the_model_finds_the_circle_and_is_not_misled_by_contacts():
    rng = np.random.default_rng(0)
    angle, rate, u = rng.uniform(-1, 1, (3, 512)) * np.array([[np.pi], [6], [1]])
    after = swing(angle, rate, 2 * u)
    true = np.array([after[1], np.sin(after[0]), np.cos(after[0])])
    hit = true.copy()
    hit[0, :25] *= -1
    steps = store.Store(np.array([rate, np.sin(angle), np.cos(angle)]), u[None], hit, 0 * u, u > 9, np.int32(512))

    @jax.jit
    def learn(steps):
        frame, tuning = store.frame(steps, jnp.full((3, 2), jnp.nan)), dynamics.Tuning()
        fit = jax.lax.fori_loop(
            0, 6, lambda _, old: dynamics.refit(tuning, old, frame, steps, 1), dynamics.start(tuning, 3, 1, 512)
        )
        scaled = dynamics.advance(tuning, fit, frame, frame.scaled(steps.before), steps.u)[1]
        return frame.partner, frame.centre[:, None] + frame.half[:, None] * scaled, fit.misfit

    partner, predicted, misfit = learn(steps)
    assert partner.tolist() == [0, 2, 1] and np.abs(predicted - true).max() < 0.03
    assert np.median(misfit[:25]) > 0.9 and misfit[25:].max() == 0


def test_a_first_reward_is_expected_near_where_it_was_found_and_not_far_away():
    x = np.random.default_rng(0).uniform(-1, 1, (4, 512))
    x[:, 0] = 0.5
    x, tuning = jnp.asarray(x), rewards.Tuning()
    steps = store.Store(x, 0 * x[:1], x, 1.0 * (jnp.arange(512) == 0), x[0] > 9, np.int32(512))
    frame = store.Frame(jnp.zeros(4), jnp.ones(4), jnp.arange(4))

    def fit(k, old):
        return rewards.fit(tuning, old, steps, frame, 0 * x[0], k.astype(jnp.uint32))

    found = jax.lax.fori_loop(0, 100, fit, rewards.survey(tuning, rewards.start(tuning, steps), steps))
    tried = np.c_[0.5 + 0.5 * np.c_[np.eye(4), -np.eye(4)], -0.5 * np.ones(4)]
    *near, far = rewards.predict(tuning, found, steps, tried, 0 * tried[:1], 0.98, 1)[0]
    assert min(near) > 0.25 and abs(far) < 0.05


def test_the_critic_learns_the_value_of_a_discounted_lqr():
    def step(x, u):
        return Outcome(0.9 * x + 0.1 * u, -(x[0] ** 2 + 0.3 * u[0] ** 2), 1.0)

    def starts(stream, count, size):
        return 2 * uniform(stream, count, 0, 1, size) - 1

    critic, spec = FittedCritic(1), replace(Specification.free(1), discount=0.9)
    world = Imagination(jnp.zeros(1), step, lambda x: x, starts, lambda *_: 0.0, (-2, 0), jnp.array(True), None)
    problem = Problem(*[None] * 16)
    problem = replace(problem, spec=spec, imagination=world)
    learnt = jax.jit(
        lambda first: jax.lax.fori_loop(0, 100, lambda _, w: critic.update(w, problem, jnp.zeros(1))[0], first)
    )
    xs, P = np.linspace(-1, 1, 9, dtype=np.float32), solve_discrete_are(0.9**1.5, 0.1 * 0.9**0.5, 1, 0.3).item()
    np.testing.assert_allclose(critic.value(learnt(critic.init(1, 1)), xs[None], None), -P * xs**2, atol=0.08 * P)


@pytest.mark.slow
def test_in_a_study_the_reward_is_minus_the_plants_cost():
    experiment = {
        "runs": 2,
        "steps": 300,
        "plant": {"A": [[1.0, 0.1], [0, 1]], "B": [[0.0], [0.1]], "x0": [1.0, 0]},
        "cost": {"Q": [1.0, 0.1], "R": 0.01},
        "controllers": [{"scheme": "reward", "u_min": -1, "u_max": 1}],
    }
    study = sadp.run_experiment(experiment)["reward"]
    assert not study.diverged.any() and study.bands["cost"].mean[-20:].max() < 0.2 * study.bands["cost"].mean[0]
    with pytest.raises(ValueError, match="minus a cost"):
        sadp.simulate(sadp.plants.linear(1, 1), sadp.reward_controller(-1, 1, 1), 0, 5)


@pytest.mark.slow
def test_a_global_critic_swings_up_with_a_sparse_cost_and_a_short_stack():
    controller = sadp.nonlinear_controller(
        lambda x, u: 1.0 * (jnp.abs(x[0]) > 0.25),
        -2,
        2,
        ranges=[(-np.pi, np.pi), (-8, 8)],
        angles=[0],
        horizon=6,
        critic="global",
    )
    plant = sadp.plants.from_function(
        lambda x, u: jnp.array([x[0] + 0.05 * (w := x[1] + 0.75 * jnp.sin(x[0]) + 0.15 * u[0]), w]), [np.pi, 0], 1
    )
    assert sadp.simulate(plant, controller, 0, 500).cost[-100:].max() == 0


@pytest.mark.parametrize(("delay", "measured"), [pytest.param(2, 2, marks=pytest.mark.slow), (0, 1)])
def test_lags_make_up_for_a_delay_and_for_a_hidden_speed(delay, measured, tmp_path):
    cost, ranges = sadp.quadratic_cost(np.diag([2, 0.2][:measured]), 0.002), [(-np.pi, np.pi), (-8, 8)][:measured]
    agent = sadp.Agent(sadp.nonlinear_controller(cost, -2, 2, ranges=ranges, angles=[0], horizon=40, lags=2))
    state, pipe = (np.pi, 0.0), [0.0] * delay
    for _ in range(400):
        pipe.append(agent.act([(state[0] + np.pi) % (2 * np.pi) - np.pi, state[1]][:measured])[0])
        state = swing(*state, pipe.pop(0))
    assert np.cos(state[0]) > 0.999 and abs(state[1]) < 0.1
    agent.model.save(tmp_path / "model.npz")
    x = agent.state.model.x
    np.testing.assert_array_equal(sadp.NonlinearModel.load(tmp_path / "model.npz")(x, 0.5), agent.model(x, 0.5))
