"""The nonlinear model and its regression, against formulas written out in NumPy and SciPy."""

import jax
import numpy as np
import pytest
from fields import basis
from scipy.integrate import solve_ivp

import sadp_jax as sadp
from sadp_jax.models import nonlinear
from sadp_jax.models.features import Term, choose_terms


def by_hand(terms, z):
    waves = [(np.sin if t.is_sine else np.cos)(sum(sign * z[angle] for angle, sign in t.wave)) for t in terms]
    return np.array([np.prod((z[list(t.monomial)] - 0.5) / 2) for t in terms]) * waves


def model(features, fast=(False, False)):
    d = len(features.orders)
    weights = 0.02 * np.random.default_rng(0).normal(size=(2, d))
    return sadp.NonlinearModel(features, weights, np.tile(np.eye(d), (2, 1, 1)), np.ones(2), np.array(fast))


def test_both_forms_of_the_features_follow_their_definition():
    rng, features = np.random.default_rng(0), basis(3, 1, (0, 2), 70)
    z, weights = rng.normal(size=(4, 3)), rng.normal(size=(3, len(features.terms)))
    wanted = np.transpose([by_hand(features.terms, point) for point in z.T])
    found, combined = jax.jit(lambda z: (features(z), features.combine(weights, z)))(z)
    np.testing.assert_allclose(found, wanted, atol=1e-12)
    np.testing.assert_allclose(combined, weights @ wanted, atol=1e-12)


@pytest.mark.parametrize(("n", "m", "angles"), [(1, 1, ()), (4, 2, (0, 1)), (12, 4, (3, 4, 5)), (12, 6, (*range(12),))])
def test_the_features_are_capped_and_start_with_the_simplest(n, m, angles):
    terms, simplest = choose_terms(n, m, angles, 128), 1 + n + m + len(angles)
    assert simplest <= len(set(terms)) == len(terms) <= 128
    assert [term.order == 0 for term in terms] == [place < simplest for place in range(len(terms))]
    assert all(term._replace(monomial=term.monomial[:-1]) in terms for term in terms)  # Horner's scheme needs them


def test_a_two_link_arm_gets_its_coriolis_terms():
    assert Term((2, 3), ((1, 1), (1, 1)), True) in choose_terms(4, 2, (0, 1), 128)


def test_a_step_integrates_the_field_and_its_slopes_are_its_differences():
    slow, z = model(basis(2, 1, (0,), 12)), np.array([0.3, -1, 0.7])

    def field(_, x):
        return 2 * slow.weights @ by_hand(slow.basis.terms, np.r_[x, z[2]])

    np.testing.assert_allclose(slow(z[:2], z[2:]), solve_ivp(field, (0, 1), z[:2], rtol=1e-10).y[:, -1], atol=1e-6)
    assert model(slow.basis, (True, False))(z[:2], z[2:])[0] == pytest.approx(z[0] + field(0, z[:2])[0])
    differences = [np.subtract(*(slow(*np.split(z + h, [2])) for h in (e, -e))) / 2e-6 for e in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(nonlinear.linearise(slow, z[:, None])[1][0], np.transpose(differences), atol=1e-8)


def test_a_stored_model_needs_the_features_that_it_was_learnt_with(tmp_path):
    def drag(x, u):
        return x[1] * abs(x[1])

    (saved := model(basis(2, 1, (), 4, drag))).save(path := tmp_path / "model.npz")
    np.testing.assert_array_equal(sadp.NonlinearModel.load(path, drag).weights, saved.weights)
    for features, message in ((None, "load needs them"), (lambda x, u: x[1] ** 2, "other features")):
        with pytest.raises(ValueError, match=message):
            sadp.NonlinearModel.load(path, features)
