"""A network for the reward of a step, for whether it ends the episode, and for whether the dynamics fail there.

The steps that go on and those that end have a reward each. With one for both, the prize for ending would spread to the
states nearby, and a plan would stay there to collect it again and again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control import imagination
from sadp_jax.control.estimators.experience.store import Frame, Store
from sadp_jax.solvers import network


class Tuning(NamedTuple):
    """Rewards are scaled so that those which have been seen span 1."""

    hidden: tuple[int, ...] = (32, 32)
    batches: int = 5  # in a step,
    batch: int = 128  # of this many steps
    rates: tuple[float, float] = (4e-3, 1e-3)
    sparsity: float = 2e-4  # the price of each input that the network uses,
    smoothness: float = 5e-6  # and of its later weights' squares
    worth: int = 200  # steps, beyond which both prices fall as the data grow, as a prior's weight does
    blur: float = 0.4  # half ranges of noise on the inputs while rewards are scarce
    few: float = 40.0  # that falls to a quarter once this many rewards differ from the usual one,
    sameness: float = 6.0  # and with this power of the usual one's share
    bins: int = 5
    balance: float = 0.75  # 1 would draw each bin of rewards equally often, and 0 each step
    telling: float = 0.05  # the part of a reward that the action alone must leave unexplained
    wariness: float = 0.15  # the chance that all is lost after a step that cannot be predicted
    boldness: float = 0.5  # the part of that chance which is ignored while it explores
    outside: tuple[float, float] = (1.1, 1.3)  # half ranges, between which a step becomes unpredictable
    enough: tuple[int, int] = (100, 600)  # steps, from which the misfits, and the ranges, are believed
    ripple: float = 0.2  # a chance below this is the network's error, which would add up over the steps
    beyond: float = 0.1  # by which a predicted reward may pass those that have been seen


class Rewards(NamedTuple):
    """The network, and what the store showed at the last `survey`."""

    network: network.Network
    least: Array
    span: Array
    ranges: Array  # (2, 2): the least reward and the width, of the steps that go on and of those that end
    can_end: Array  # an episode has been ended
    ends_well: Array  # by the best step of all
    informative: Array  # the reward or the ending depends on the state
    scarcity: Array  # 1 if all steps have much the same reward, and near 0 once many differ
    drawn: Array  # (M,): places in the store, in which rare rewards come more often


def _sizes(tuning: Tuning, store: Store) -> network.Sizes:
    return len(store.before) + len(store.u), *tuning.hidden, 4


def start(tuning: Tuning, store: Store) -> Rewards:
    """Nothing is known."""
    no, places = jnp.array(False), jnp.zeros(len(store.reward), jnp.int32)
    untrained = network.start(_sizes(tuning, store), 1.0)
    return Rewards(untrained, jnp.zeros(()), jnp.ones(()), jnp.zeros((2, 2)), no, no, no, jnp.zeros(()), places)


def _extremes(values: Array, counted: Array) -> Array:
    found = jnp.stack([jnp.where(counted, values, jnp.inf).min(), jnp.where(counted, values, -jnp.inf).max()])
    return jnp.where(counted.any(), found, 0)


def survey(tuning: Tuning, old: Rewards, store: Store) -> Rewards:
    """Scale the rewards, see whether they say anything, and choose how often each step is drawn."""
    known = store.filled & ~jnp.isnan(store.reward)
    least, most = _extremes(store.reward, known)
    lows, highs = jnp.stack([_extremes(store.reward, known & kind) for kind in (~store.ended, store.ended)], 1)
    varies = most - least > 1e-6 * jnp.abs(most)
    span = jnp.where(varies, most - least, jnp.where(most == 0, 1, jnp.abs(most)))
    y = jnp.where(known, (store.reward - least) / span, 0)

    effort = jnp.concatenate([jnp.ones_like(y)[None], store.u, store.u**2, jnp.abs(store.u)]) * known
    price = linalg.inverse_positive(effort @ effort.T + 1e-3 * jnp.eye(len(effort))) @ (effort @ y)
    can_end = (store.ended & known).any()
    informative = (jnp.abs(y - price @ effort).max() > tuning.telling) | (can_end & ((least != 0) | (most != 0)))

    bins = jnp.where(store.ended, tuning.bins, jnp.minimum(jnp.floor(y * tuning.bins), tuning.bins - 1))
    members = (bins == np.arange(tuning.bins + 1)[:, None]) & jnp.where(known.any(), known, store.filled)
    shares = jnp.cumsum((members * jnp.maximum(members.sum(1, keepdims=True), 1.0) ** -tuning.balance).sum(0))
    drawn = jnp.searchsorted(shares, (np.arange(len(y)) + 0.5) / len(y) * shares[-1]).astype(jnp.int32)
    ends_well = varies & store.ended[y.argmax()]
    ranges = jnp.stack([lows, highs - lows])
    usual, steps = members.sum(1).max().astype(float), jnp.maximum(members.sum(), 1)
    scarcity = (tuning.few / (tuning.few + steps - usual)) ** 2 * (usual / steps) ** tuning.sameness
    return Rewards(old.network, least, span, ranges, can_end, ends_well, old.informative | informative, scarcity, drawn)


def draw(rewards: Rewards, draws: Array) -> Array:
    """Places in the store, for samples from [0, 1)."""
    return rewards.drawn[(draws * len(rewards.drawn)).astype(jnp.int32)]


def fit(tuning: Tuning, old: Rewards, store: Store, frame: Frame, misfit: Array, step: Array) -> Rewards:
    """A few steps of Adam. The network sees a step's action and its middle, since a reward may sum over the step."""
    places = draw(old, imagination.uniform(jnp.ones(2, jnp.uint32), step, 7, tuning.batches * tuning.batch))
    before, u, after, reward, ended = network.single([part[..., places] for part in store[:-1]])
    frame = network.single(frame)
    x = frame.scaled(before)
    inputs = jnp.concatenate([frame.moved(x, frame.difference(x, frame.scaled(after)) / 2), u])
    # The first rare rewards would be learnt by heart, with every speed that happened to go with them. An end is sharp.
    blur = network.single(tuning.blur * old.scarcity * (old.informative & ~old.can_end))
    is_free = jnp.concatenate([~frame.paired, jnp.ones((len(u), 1), bool)])
    inputs += blur * is_free * imagination.bell(jnp.ones(2, jnp.uint32), step, 8, *inputs.shape)
    lows, widths = old.ranges[..., None]
    scaled = jnp.clip(linalg.divide(reward - lows, widths), -1, 2)  # the ranges are those of the last survey
    targets = network.single(jnp.vstack([scaled, ended, misfit[places]]))
    counted = jnp.stack([~ended, ended, *[jnp.ones_like(ended)] * 2])
    batches = tuple(part.reshape(len(part), tuning.batches, -1).swapaxes(0, 1) for part in (inputs, targets, counted))

    prior = tuning.worth / jnp.maximum(store.added, tuning.worth).astype(jnp.float32)

    def loss(layers: network.Layers, batch: tuple[Array, ...]) -> Array:
        misfit = (batch[2] * (network.apply(layers, batch[0]) - batch[1]) ** 2).sum(0).mean()
        used, later = jnp.sqrt((layers[0][0] ** 2).sum(0) + 1e-8).sum(), sum((W**2).sum() for W, _ in layers[1:])
        return misfit + prior * (tuning.sparsity * used + tuning.smoothness * later)

    rates = np.linspace(*tuning.rates, tuning.batches)
    return old._replace(network=network.fitted(_sizes(tuning, store), old.network, loss, batches, rates))


def _doubt(tuning: Tuning, store: Store, middle: Array, fails: Array, curiosity: Array) -> Array:
    """How far a step is mistrusted, from 0 to 1.

    Without it a plan would push against a wall for ever, or chase what the networks make up beyond the data.
    """
    has_misfits, has_ranges = (store.added > steps for steps in tuning.enough)
    inner, outer = tuning.outside
    outside = has_ranges * jnp.clip((jnp.abs(middle).max(0) - inner) / (outer - inner), 0, 1)
    return jnp.maximum((1 - curiosity) ** 4 * jnp.maximum(fails, outside), has_misfits * (1 - tuning.boldness) * fails)


def predict(
    tuning: Tuning, rewards: Rewards, store: Store, middle: Array, u: Array, discount: Array, curiosity: Array
) -> tuple[Array, Array]:
    """The scaled reward, and the chance that the episode goes on. A reward that says nothing counts as 0."""
    found = network.apply(network.layers(_sizes(tuning, store), rewards.network.weights), jnp.concatenate([middle, u]))
    least = network.single(rewards.least / rewards.span)
    lows, widths = network.single(rewards.ranges / rewards.span)[..., None]
    if_going, if_ending = lows + widths * jnp.clip(found[:2], -tuning.beyond, 1 + tuning.beyond)
    ends, fails = jnp.clip((found[2:] - tuning.ripple) / (1 - 2 * tuning.ripple), 0, 1)
    going = 1 - jnp.where(rewards.can_end, ends, 0)
    lost = going * tuning.wariness * _doubt(tuning, store, middle, fails, curiosity)
    # A small chance of a bad ending still lowers the reward, which warns a plan early.
    warning = jnp.maximum(rewards.can_end * jnp.clip(found[2], 0, 1) - ends, 0) * jnp.minimum(if_ending - if_going, 0)
    reward = going * if_going + (1 - going) * if_ending + warning + lost * least * discount / (1 - discount)
    return jnp.where(rewards.informative, reward, 0), jnp.where(rewards.informative, going - lost, 1 - lost)
