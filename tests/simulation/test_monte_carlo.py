from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh
from support import DATA, A, B, studies_compiled, unit_cost

import sadp_jax as sadp
from sadp_jax import storage
from sadp_jax.compiler import entrywise, kernel
from sadp_jax.simulation import chunks, loop, resume
from sadp_jax.studies.gradcheck import differences

pytestmark = pytest.mark.optimised

PLANT = sadp.plants.paper(0.5)
CONTROLLER = sadp.paper_controller(PLANT.cost, beta=1e-3)
KEY, STEPS = jax.random.key(3), 40


def study(plant=PLANT, controller=CONTROLLER, runs=70, **options):
    return sadp.monte_carlo(plant, controller, KEY, runs, STEPS, **{"keep": True} | options)


def test_run_i_depends_on_the_key_and_i_alone():
    many, few = study(), study(runs=7, chunk_size=3, keep=False, points=7)
    np.testing.assert_allclose(few.total_cost, many.total_cost[:7], rtol=1e-12)
    assert few.bands["x"].step.tolist() == [0, 7, 14, 21, 28, 35, 39]
    np.testing.assert_allclose(few.bands["x"].sample, many.trajectories["x"][:7, few.bands["x"].step], atol=1e-12)
    single = sadp.simulate(PLANT, CONTROLLER, jax.random.fold_in(KEY, 68), STEPS)
    for name in ("x", "y", "u", "cost"):
        np.testing.assert_allclose(getattr(single, name), many.trajectories[name][68], atol=1e-12)
    assert single.total_cost == pytest.approx(single.cost.sum()) and not single.diverged and single.diverged_at == -1


EVERY_KIND = {
    "published": lambda cost: sadp.paper_controller(cost, "mpc"),
    "practical": lambda cost: sadp.controller(cost, -1, 1),
    "nonlinear": lambda cost: sadp.nonlinear_controller(cost, -1, 1, ranges=[(-2, 2)] * 2, horizon=2, max_features=4),
    "pid": lambda cost: sadp.pid([[0, 0.1]], cost=cost),
    "lqr": lambda cost: sadp.lqr(cost, (A, B)),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "nonlinear")) for kind in list(EVERY_KIND)[1:]]
)
def test_all_controllers_see_the_same_noise(kind):
    plant = sadp.plants.linear(A / 2, B, process_noise=0.1, measurement_noise=0.5)

    def noises(kind):
        x, y, u = map(study(plant, EVERY_KIND[kind](unit_cost()), runs=16).trajectories.get, "xyu")
        return y - x, x[:, 1:] - x[:, :-1] @ A.T / 2 - u[:, :-1] @ B.T

    for found, expected, level in zip(noises(kind), noises("published"), (0.5, 0.1), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-13)
        assert np.std(found) == pytest.approx(level, rel=0.05)


def test_diverged_runs_are_flagged_counted_and_harmless():
    result = study(controller=sadp.paper_controller(PLANT.cost, beta=0.15))
    assert 5 < result.diverged.sum() < 65
    assert np.array_equal(np.isinf(result.total_cost), result.diverged) and np.array_equal(
        result.diverged_at >= 0, result.diverged
    )
    xs = result.trajectories["x"]
    for run in np.flatnonzero(result.diverged):
        step = result.diverged_at[run]
        assert np.abs(xs[run, :step]).max() <= 1e9 and np.isnan(xs[run, step:]).all()
    band = result.bands["x"]
    np.testing.assert_array_equal(band.alive, (~np.isnan(xs[..., 0])).sum(0))
    np.testing.assert_allclose(band.mean, np.nanmean(xs, 0), rtol=1e-9)
    np.testing.assert_allclose(band.std, np.nanstd(xs, 0), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(band.quantile([0.1, 0.5]), np.nanquantile(xs, [0.1, 0.5], 0), rtol=1e-9)
    for q in (50, [-0.1, 0.5], np.nan):
        with pytest.raises(ValueError, match="q must be"):
            band.quantile(q)


def test_a_run_diverges_at_the_first_step_beyond_the_limit():
    plant, idle = sadp.plants.linear(2, 0, 1), sadp.paper_controller(unit_cost(1), "gd", window=1, beta=0)
    run = sadp.simulate(plant, idle, 0, 12, limit=100)
    assert run.diverged and run.diverged_at == 7 and run.total_cost == np.inf and run.x[6] == 64


def test_what_was_built_in_one_precision_runs_in_the_other_with_the_same_noise():
    with jax.enable_x64(False):
        single = study(runs=3).total_cost
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, study(runs=3).total_cost, rtol=1e-4)


def test_bands_keep_a_fixed_sample_of_a_large_study():
    band = study(runs=9000, keep=False, points=3).bands["u"]
    assert band.sample.shape == (4096, 3, 1) and band.alive[0] == 9000
    np.testing.assert_allclose(band.mean, band.sample.mean(0), atol=0.005)


def awkward(x, u):
    """Uses indexing, a scatter, a branch, a scan, a matrix product, a sort and a library solve."""
    x = x.at[0].add(0.1 * u[0])[jnp.array([1, 0])]
    x = jax.lax.cond(x[0] > 0, jnp.tanh, lambda x: 0.5 * x, x)
    x = x + 0.01 * jax.lax.scan(lambda total, v: (total + v, total), 0.0, x, reverse=True)[1]
    matrix = jnp.einsum("bij,bjk->bik", jnp.outer(x, x)[None], jnp.ones((1, 2, 2)))[0] ** 2 + 9 * jnp.eye(2)
    return (
        jnp.linalg.solve(matrix, 5 * jnp.sort(x))
        + jnp.pad(jax.nn.relu(u), (1, 0))
        + jnp.interp(x, jnp.arange(2.0), jnp.ones(2))
    )


def test_a_users_own_functions_take_the_fast_path_and_agree_with_a_plain_loop():
    plant = sadp.plants.from_function(awkward, [1, -1], 1, measurement_noise=0.1)
    controller = sadp.paper_controller(lambda x, u: x @ x + jnp.abs(u), optimizer=optax.adam, beta=0.05)
    reference = np.linspace([0, 0], [1, 2], 15)
    assert loop.is_small(loop.close_loop(plant, controller, 15, reference, None, None, 1e9, ()))
    run = sadp.simulate(plant, controller, KEY, 15, reference=reference, record=lambda state, _: {"W": state.weights})
    controller = replace(controller, n_states=2, n_inputs=1)
    state, step, dynamics = controller.init(0), jax.jit(controller.step), jax.jit(awkward)
    for k in range(14):
        state, u, _ = step(state, run.y[k], reference[k])
        chex.assert_trees_all_close(
            (run.u[k], run.x[k + 1], run.recorded["W"][k]), (u, dynamics(run.x[k], u), state.weights), rtol=1e-10
        )
        assert run.cost[k] == pytest.approx(np.sum((run.x[k] - reference[k]) ** 2) + abs(u[0]))


def test_entrywise_computes_each_term_of_a_symmetric_product_once():
    program = jax.make_jaxpr(entrywise.entrywise(lambda z: jnp.outer(z, z) * np.ones(4)))(entrywise.split(jnp.ones(4)))
    assert sum(equation.primitive.name == "mul" for equation in program.eqns) == 10


def test_a_large_plant_takes_the_array_form():
    n, m = 20, 3
    plant = sadp.plants.linear(0.5 * np.eye(n), np.ones((n, m)), np.ones(n))
    controller = sadp.paper_controller(unit_cost(n, m), beta=0)
    assert not loop.is_small(loop.close_loop(plant, controller, 5, None, None, None, 1e9, ()))
    lookup = jax.tree_util.Partial(lambda table, x, u: table[u.astype(int) + np.arange(2)], jnp.zeros(5000))
    assert not loop.is_small(
        loop.close_loop(sadp.plants.from_function(lookup, [0, 0], 1), CONTROLLER, 5, None, None, None, 1e9, ())
    )
    states = 6 - 5 * 0.5 ** np.arange(5)
    np.testing.assert_allclose(
        sadp.monte_carlo(plant, controller, 0, 3, 5).total_cost, (n * states @ states + 5 * m) / 2
    )


def test_numbers_and_run_counts_share_one_compilation():
    study()
    compiled = studies_compiled()
    study(sadp.plants.paper(0), sadp.paper_controller(unit_cost(), alpha=1, beta=0), runs=200, limit=5)
    assert studies_compiled() == compiled


def test_gradient_of_a_study_ignores_diverged_runs_and_is_finite_at_rest():
    def total(beta, plant):
        result = sadp.monte_carlo(
            plant, sadp.paper_controller(PLANT.cost, beta=beta, initial_stack=plant.x0[1]), KEY, 70, STEPS
        )
        return jnp.where(np.isfinite(kept) & (kept < 50), result.total_cost, 0).sum(), result.total_cost

    kept = study(controller=sadp.paper_controller(PLANT.cost, beta=0.15)).total_cost
    gradient = jax.jit(jax.grad(total, has_aux=True), compiler_options=kernel.compiler_options("cpu"))
    slope, costs = gradient(0.15, PLANT)
    np.testing.assert_allclose(costs[kept < 50], kept[kept < 50], rtol=1e-8)
    expected = differences(
        lambda b: study(controller=sadp.paper_controller(PLANT.cost, beta=b)).total_cost[kept < 50].sum(),
        np.array(0.15),
        1e-8,
    )
    assert np.isinf(costs).any() and slope == pytest.approx(expected, rel=1e-4)
    assert gradient(0.15, sadp.plants.paper(0, x0=[0, 0]))[0] == 0


def test_gradient_reaches_a_parameter_that_a_plant_closes_over():
    def total(a):
        plant = sadp.plants.from_function(lambda x, u: a * x, [1.0], 1)
        return sadp.simulate(plant, sadp.paper_controller(unit_cost(1), "gd", window=1, beta=0), 0, 17).total_cost

    assert jax.jit(jax.grad(total))(0.5) == pytest.approx(sum(k * 0.5 ** (2 * k - 1) for k in range(17)), rel=1e-12)


@pytest.mark.parametrize("controller", [CONTROLLER, sadp.controller(PLANT.cost, -1, 1)], ids=["published", "practical"])
def test_the_monte_carlo_program_lowers_for_cuda_with_no_host_round_trip(controller):
    shared = loop.close_loop(PLANT, controller, 3000, None, None, None, 1e9, ("x", "u", "cost"))
    program = chunks.chunk_program("gpu", 2**14, Mesh(np.array(jax.devices()[:1]), ("runs",)))
    exported = jax.export.export(program, platforms=["cuda"])(
        replace(shared, stride=100), KEY, np.uint32(9), np.zeros(1, np.uint32)
    )
    assert exported.platforms == ("cuda",) and exported.out_avals[0].shape == (2**14,)
    assert "callback" not in exported.mlir_module()


def test_without_c_a_study_of_the_practical_controller_is_one_kernel():
    shared = loop.close_loop(PLANT, sadp.controller(PLANT.cost, -1, 1), 3000, None, None, None, 1e9, ("x", "u", "cost"))
    program = chunks.chunk_program("cpu", 8, Mesh(np.array(jax.devices()[:1]), ("runs",)))
    assert "xla_cpu_small_call" in program.lower(shared, KEY, np.uint32(9), np.zeros(1, np.uint32)).as_text()


def test_resume_equals_an_unbroken_study_and_refuses_other_settings(tmp_path):
    def interrupt(done):
        if done:
            raise KeyboardInterrupt

    path, steps = tmp_path / "study.npz", []
    with pytest.raises(KeyboardInterrupt):
        study(runs=200, checkpoint=path, progress=interrupt)
    with pytest.raises(ValueError, match="differ in the controller"):
        study(controller=sadp.paper_controller(PLANT.cost), runs=200, checkpoint=path)
    with pytest.raises(ValueError, match="differ in the number of runs"):
        study(runs=201, checkpoint=path)
    chex.assert_trees_all_equal(study(runs=200, checkpoint=path, progress=steps.append), study(runs=200))
    assert steps == [64, 64, 64, 8]


def test_version_1_progress_resumes_where_the_program_is_the_same(tmp_path, monkeypatch):
    path, steps = tmp_path / "study.npz", []
    path.write_bytes((DATA / "study_v1.npz").read_bytes())
    monkeypatch.setattr(resume, "fingerprint", lambda _: storage.read_archive(path, "study")[0]["settings"])
    options = {"runs": 7, "chunk_size": 3, "keep": False, "points": 7}
    chex.assert_trees_all_close(study(**options, checkpoint=path, progress=steps.append), study(**options), rtol=1e-9)
    assert steps == [3, 3, 1]


def test_scoring_starts_where_it_is_told_to():
    plant, pi = (
        sadp.plants.linear([[0.9]], [[0.1]], x0=[1.0], process_noise=0.1),
        sadp.pid(1.0, 0.1, cost=unit_cost(1, 1)),
    )
    study = sadp.monte_carlo(plant, pi, 0, 3, 20, score_from=5, keep=True)
    np.testing.assert_allclose(study.total_cost, study.trajectories["cost"][:, 5:].sum(1))
    np.testing.assert_allclose(study.learning_cost, study.trajectories["cost"][:, :5].sum(1))
    run = sadp.simulate(plant, pi, 0, 20, score_from=5)
    np.testing.assert_allclose([run.learning_cost, run.total_cost], [run.cost[:5].sum(), run.cost[5:].sum()])
    with pytest.raises(ValueError, match="score_from"):
        sadp.simulate(plant, pi, 0, 20, score_from=20)


@pytest.mark.parametrize(("excess", "counts"), [(4e-8, False), (1e-4, True)])
def test_an_excess_of_rounding_breaks_no_limit(excess, counts):
    plant, idle = sadp.plants.linear([[0.5]], [[1.0]], x0=[-1.0]), sadp.pid(0.0, cost=unit_cost(1, 1))
    run = sadp.simulate(plant, idle, 0, 50, y_max=-excess)
    assert bool(run.violation_share[0] > 0) == bool(run.violation_peak[0] > 0) == counts
