"""Derivatives of whole runs: forwards in C and backwards on XLA, against a formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import unit_cost

import sadp_jax as sadp
from sadp_jax.compiler import ways
from sadp_jax.simulation import derivative


def simulated(pole, gain, seed=0):
    plant = sadp.plants.linear(pole, 1, x0=[1.0])
    return sadp.simulate(plant, sadp.pid(gain, cost=unit_cost(1)), seed, 6).total_cost


def formula(pole, gain):
    return (1 + gain**2) * ((pole - gain) ** (2 * jnp.arange(6))).sum() / 2


@pytest.mark.parametrize("few", [derivative.FEW, 0])
def test_both_modes_give_the_formulas_gradient(few, monkeypatch):
    monkeypatch.setattr(derivative, "FEW", few)
    jax.clear_caches()
    np.testing.assert_allclose(jax.grad(simulated, (0, 1))(0.9, 0.3), jax.grad(formula, (0, 1))(0.9, 0.3), 1e-12)
    assert sadp.how_it_ran().engine == ("C" if few and not ways.obstacle() else "XLA")
    jax.clear_caches()


def test_the_gradient_can_be_mapped_and_differentiated_again():
    gains, slope = jnp.array([0.1, 0.3, 0.5]), jax.grad(simulated, 1)
    expected = jax.vmap(jax.grad(formula, 1), (None, 0))(0.9, gains)
    by_seed = jax.vmap(slope, (None, None, 0))
    found = jax.jit(jax.vmap(by_seed, (None, 0, None)))(0.9, gains, jnp.arange(2))
    np.testing.assert_allclose(found, np.transpose([expected] * 2), 1e-12)
    np.testing.assert_allclose(by_seed(0.9, 0.3, jnp.arange(5)), expected[1], 1e-12)
    np.testing.assert_allclose(jax.hessian(simulated, 1)(0.9, 0.3), jax.hessian(formula, 1)(0.9, 0.3), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("few", [derivative.FEW, 0])
def test_the_gradient_through_a_long_model_is_the_finite_difference(few, monkeypatch):
    monkeypatch.setattr(derivative, "FEW", few)
    plant = sadp.plants.delayed_lag()

    def total(weight):
        controller = sadp.controller(sadp.quadratic_cost(100, weight), -3, 3, lags=13, horizon=6 + (few > 0))
        return sadp.simulate(plant, controller, 0, 100, reference=1.0).y[60:].sum()

    np.testing.assert_allclose(jax.grad(total)(2.0), (total(2 + 1e-6) - total(2 - 1e-6)) / 2e-6, 1e-3)
