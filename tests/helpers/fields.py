import jax
import numpy as np

from sadp_jax.models.features import Basis, choose_terms


def basis(n, m, angles, most, known=None):
    sizes = known and np.full(1, 2.0)
    known = known and jax.tree_util.Partial(known)
    return Basis(np.full(n + m, 0.5), np.full(n + m, 2.0), known, sizes, n, angles, choose_terms(n, m, angles, most))
