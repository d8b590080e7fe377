"""Independent references, and a plant of one size so that tests share their compiled programs."""

from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.optimize

import sadp_jax as sadp
from sadp_jax.simulation import chunks, lanes

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests/data"
A = np.array([[1.05, 0.2], [0.0, 0.7]])
B = np.array([[0.1], [0.8]])


def unit_cost(n=2, m=1):
    return sadp.quadratic_cost(np.eye(n), np.eye(m))


def studies_compiled():
    return chunks._compile.cache_info().misses + lanes.translate.cache_info().misses


def lqr(A, B, Q=None, R=None):
    """The optimal gain and value matrix, from SciPy."""
    Q, R = np.eye(len(A)) if Q is None else Q, np.eye(B.shape[1]) if R is None else R
    V = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ V @ B, B.T @ V @ A), V


def _least_distance(G, h):
    """The shortest x with Gx ≥ h, through SciPy's non-negative least squares (Lawson and Hanson, 1974)."""
    E = np.vstack([G.T, h])
    active = scipy.optimize.nnls(E, np.eye(len(E))[-1], maxiter=10_000)[0] > 0
    return np.linalg.lstsq(G[active], h[active], rcond=1e-11)[0]


def _within(root, aim, rows, low, high):
    G, h = np.vstack([rows, -rows]), np.r_[low, -high]
    G, h = G[np.isfinite(h)] @ np.linalg.inv(root), h[np.isfinite(h)]
    return np.linalg.solve(root, aim + _least_distance(G, h - G @ aim))


def quadratic_programme(root, aim, hard, soft):
    """Minimise ‖root·v - aim‖ within the hard (rows, low, high), among the v with the least squared soft excess."""
    (rows, low, high), size = soft, len(aim)
    joint = np.block([[hard[0], np.zeros((len(hard[0]), len(rows)))], [rows, -np.eye(len(rows))]])
    scales, point = np.diag(np.r_[np.full(size, 1e-2), np.ones(len(rows))]), np.zeros(size + len(rows))
    for _ in range(200):  # the proximal point method, as the excess alone does not fix v
        point, before = (
            _within(
                scales,
                np.r_[1e-2 * point[:size], np.zeros(len(rows))],
                joint,
                np.r_[hard[1], low],
                np.r_[hard[2], high],
            ),
            point,
        )
        if np.abs(point - before).max() < 1e-12:
            break
    reached = rows @ point[:size]
    low, high = np.minimum(low, reached) - 1e-11, np.maximum(high, reached) + 1e-11
    return _within(root, aim, np.vstack([hard[0], rows]), np.r_[hard[1] - 1e-11, low], np.r_[hard[2] + 1e-11, high])


def drive(agent, step, x, steps, reference=None, measure=lambda x: x):
    """Close the loop around `step(x, u)`; returns the states, actions and infos."""
    xs, us, infos = [], [], []
    for _ in range(steps):
        u = agent.act(measure(np.asarray(x, float)), reference)
        xs.append(x), us.append(u), infos.append(agent.info)
        x = step(np.asarray(x, float), u)
    return np.array([*xs, x]), np.array(us), sadp.StepInfo(*map(np.array, zip(*infos, strict=True)))


def record(rng, steps, A=A, B=B, c=0.0, noise=0.0):
    """States and actions under the optimal gain plus input noise."""
    K, xs, us = lqr(A, B)[0], [np.zeros(len(A))], []
    for _ in range(steps):
        us.append(-K @ xs[-1] + 2 * rng.normal(size=B.shape[1]))
        xs.append(A @ xs[-1] + B @ us[-1] + c + noise * rng.normal(size=len(A)))
    return np.array(xs), np.array(us)


def optimal_costs(run, plant, A, B, start=0):
    """The running costs of the true LQR gain under the noise that `run` saw: (runs, steps - 1 - start)."""
    Q, R = np.asarray(plant.cost.Q), np.asarray(plant.cost.R)
    K, xs, us = lqr(A, B, Q, R)[0], run["x"], run["u"]
    noise, x, costs = xs[:, 1:] - xs[:, :-1] @ A.T - us[:, :-1] @ B.T, xs[:, 0], []
    for w in noise.swapaxes(0, 1):
        costs.append(np.einsum("ri,ij,rj->r", x, Q + K.T @ R @ K, x) / 2)
        x = x @ (A - B @ K).T + w
    return np.transpose(costs)[:, start:]
