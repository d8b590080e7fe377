import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from sadp_jax import noise


def draw(streams):
    return jax.vmap(lambda t: noise.normal(streams, t, 3))(np.arange(200))


@pytest.fixture
def streams():
    return jax.random.bits(jax.random.key(0), (2, 500), np.uint32)


def test_noise_is_standard_normal_and_independent(streams):
    samples = np.asarray(draw(streams))
    assert scipy.stats.kstest(samples.ravel(), "norm").pvalue > 0.01
    pairs = [samples[1:, 0], samples[:-1, 0], samples[1:, 1], samples[1:, 2], np.roll(samples[1:, 0], 1, -1)]
    np.testing.assert_allclose(np.corrcoef([pair.ravel() for pair in pairs]), np.eye(5), atol=0.015)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-6)])
def test_the_quantile_is_scipys_out_to_the_last_sample(dtype, tolerance):
    odd = np.r_[1 : 2**24 : 1022, 2**24 - 999 : 2**24 : 2]
    x = np.r_[-odd, odd] * 2.0**-24
    found = noise.normal_quantile(jnp.asarray(x, dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, scipy.stats.norm.ppf((1 + x) / 2), rtol=tolerance)


def test_noise_does_not_depend_on_the_compiler_or_the_precision(streams):
    plain, fused = (jax.jit(draw, compiler_options={"xla_backend_optimization_level": k})(streams) for k in (0, 2))
    np.testing.assert_allclose(fused, plain, rtol=1e-14)
    with jax.enable_x64(False):
        np.testing.assert_allclose(draw(streams), np.asarray(plain), rtol=1e-6)
