"""A simulated plant's own linear model, for a regulator that is allowed to know it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sadp_jax import checks
from sadp_jax.models import conversion
from sadp_jax.models.history import History, history_shift
from sadp_jax.plants.plant import Plant, respond


def linearised(plant: Plant, u0: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(A, B, c) at the plant's first state and `u0`, in terms of past outputs and inputs if some states are hidden."""
    from scipy.signal import StateSpace  # slow to import

    u, m = checks.per_channel("u0", u0, plant.n_inputs), plant.n_inputs
    waiting = max(plant.dead_time.samples) if plant.dead_time else 0
    start = jnp.concatenate([plant.x0, jnp.tile(u, waiting + 1)])

    def step(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = z[: plant.n_states]
        following, pending = respond(plant, x, z[len(x) : -m].reshape(waiting, m), z[-m:], None)
        return jnp.append(following, pending), x if plant.output is None else plant.output(x)  # type: ignore[arg-type]

    found: Any = jax.jit(lambda z: (step(z), jax.jacfwd(step)(z)))(start)
    ((following, y), (F, C)), z = jax.tree.map(lambda part: np.asarray(part, float), found), np.asarray(start, float)
    if plant.output is None and not waiting:
        return F[:, :-m], F[:, -m:], following - F @ z
    known = conversion.read_prior(StateSpace(F[:, :-m], F[:, -m:], C[:, :-m], C[:, -m:], dt=1), None, len(y), m)
    history = History(len(y), m, known.lags)
    rows, offset = np.asarray(known.rows, float)[:, :-1], np.zeros(history.size)
    if not (np.allclose(following, F @ z) and np.allclose(y, C @ z)):
        if not np.allclose(following, z[:-m], rtol=1e-4):
            raise ValueError("the plant has hidden states and does not rest at its x0 under u0: give u0, or a model")
        offset[: len(y)] = y - rows @ np.r_[y, z[-m:]][history.signal]
    whole = np.vstack([rows, history_shift(*history)])
    return whole[:, :-m], whole[:, -m:], offset
