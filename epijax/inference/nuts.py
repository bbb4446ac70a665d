"""NumPyro's NUTS, compiled once as a stretch of one chain and run on a thread for each chain.

The sampler works in whitened coordinates `u`, where `z = centre + scale.apply(u)`. Warm-up re-estimates `scale`
between stretches from all chains together, so that strong correlations cost nothing and no recompilation is needed.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.infer import hmc_util

from epijax._compiling import compiled
from epijax._types import Advance, Array, Batch
from epijax._work import in_threads
from epijax.inference.metric import Scale
from epijax.problem.density import Density

MAX_DEPTH = 10
_STRETCH, _MOST_RECORDED = 250, 125_000
"""The most draws in one call, and the most draws times parameters: each call clears a record with room for them all."""
_WARMUP_SHARES = (0.08, 0.12, 0.2, 0.4, 0.2)
"""Windows that grow, as in Stan. The metric is improved after each but the last, which tunes only the step size."""
_MOST_WORK = 500_000
"""Gradients times parameters in one call, which bounds the wait for Ctrl-C and for the progress bar."""
_IN_PHASE, _NEAR_A_PERIOD = 100, 0.07
"""From this many parameters, a tree can miss its U-turn if its length is within this share of an orbit's."""

_Averaging: TypeAlias = tuple[ArrayLike, ...]
"""The state of NumPyro's dual averaging, whose first two entries are the log step size and its average."""


class Chain(NamedTuple):
    u: Array
    averaging: _Averaging
    key: Array


class _Progress(NamedTuple):
    """A chain within a stretch."""

    done: jax.Array | int
    gradients: jax.Array | int
    point: hmc_util.IntegratorState
    averaging: _Averaging
    key: jax.Array
    record: jax.Array
    """A row for each draw: `u`, its gradient, then `_STATS`."""


def _room(size: int) -> int:
    return max(min(_STRETCH, _MOST_RECORDED // size), 1)


@compiled
def _stretch(
    density: Density, centre: jax.Array, scale: Scale, chain: Chain, length: int, adapt: bool, target: float
) -> tuple[Chain, jax.Array, jax.Array | int]:
    """Up to `length` draws. Returns the chain, the record, and how many of its rows are filled."""

    def potential(u: jax.Array) -> jax.Array:
        energy = density.potential(centre + scale.apply(u))
        return energy * jnp.where(jnp.isfinite(energy), 1, jnp.nan)  # So that a failure marks the gradient too.

    kinetic, mass = hmc_util.euclidean_kinetic_energy, jnp.ones_like(chain.u)
    leapfrog = hmc_util.velocity_verlet(potential, kinetic)[1]
    average = hmc_util.dual_averaging()[1]

    def transition(state: _Progress) -> _Progress:
        i, gradients, point, averaging, key, record = state
        # Draw -1 is one step of no length, down from a great height. It gives the first point its energy and gradient,
        # with no second copy of the model to compile.
        is_draw = i >= 0
        later_key, momentum_key, tree_key = jax.random.split(jax.random.wrap_key_data(key), 3)
        step, depth = jnp.exp(jnp.where(adapt, averaging[0], averaging[1])) * is_draw, jnp.where(is_draw, MAX_DEPTH, 1)
        point = point._replace(r=jax.random.normal(momentum_key, mass.shape))
        tree = hmc_util.build_tree(leapfrog, kinetic, point, mass, step, tree_key, max_tree_depth=(depth, MAX_DEPTH))
        point = point._replace(z=tree.z_proposal, potential_energy=tree.z_proposal_pe, z_grad=tree.z_proposal_grad)
        accepted = tree.sum_accept_probs / tree.num_proposals
        adapted = average(target - accepted, averaging)
        averaging = jax.tree.map(lambda new, old: jnp.where(adapt & is_draw, new, old), adapted, averaging)
        key = jnp.where(is_draw, jax.random.key_data(later_key), key)
        # A failed solve ends the trajectory, so it is found at one of the two ends.
        failed = ~jnp.isfinite(tree.z_left_grad + tree.z_right_grad).all()
        stats = [-point.potential_energy, tree.z_proposal_energy, accepted, step, tree.num_proposals, tree.depth]
        row = jnp.concatenate([point.z, point.z_grad, jnp.array([*stats, tree.diverging, failed], float)])
        record = record.at[jnp.maximum(i, 0)].set(row)
        return _Progress(i + 1, gradients + tree.num_proposals * is_draw, point, averaging, key, record)

    size = len(chain.u)
    height = jnp.finfo(mass.dtype).max / 4
    point, key = hmc_util.IntegratorState(chain.u, chain.u, height, jnp.zeros_like(chain.u)), jnp.asarray(chain.key)
    first = _Progress(-1, 0, point, chain.averaging, key, jnp.zeros((_room(size), 2 * size + len(_STATS))))
    last = jax.lax.while_loop(lambda s: (s.done < length) & (s.gradients * size < _MOST_WORK), transition, first)
    return Chain(last.point.z, last.averaging, last.key), last.record, last.done


_STATS = {
    "lp": float,
    "energy": float,
    "acceptance_rate": float,
    "step_size": float,
    "n_steps": int,
    "tree_depth": int,
    "diverging": bool,
    "failed_solve": bool,
}


def _restart(log_step: float) -> _Averaging:
    return np.float64(log_step), np.float64(log_step), np.float64(0), np.int64(0), np.float64(log_step + np.log(2))


def _off_the_period(log_step: ArrayLike) -> float:
    """The log step size, lessened if a tree would span just one orbit of a standard normal.

    Such a tree ends where it began, so NumPyro sees no U-turn, and doubles it up to the greatest depth.
    """
    orbits = np.exp(log_step) * (2 ** np.arange(2, MAX_DEPTH) - 1) / (2 * np.pi)
    near = orbits[np.abs(orbits - 1) < _NEAR_A_PERIOD]
    return float(log_step + np.log((1 - _NEAR_A_PERIOD) / near).sum())


def run_chains(
    density: Density,
    z: np.ndarray,
    scale: Scale,
    rng: np.random.Generator,
    warmup: int,
    draws: int,
    target: float,
    advance: Advance,
) -> tuple[np.ndarray, Batch, int]:
    """Chains from the rows of `z`. Returns their draws, their statistics, and the failed solves of warm-up."""
    size, centre = z.shape[1], z.mean(axis=0)
    keys = rng.integers(2**32, size=(len(z), 2), dtype=np.uint32)
    first_step = _restart(np.log(0.5 * size**-0.25))
    chains = [Chain(scale.solve(point - centre), first_step, key) for point, key in zip(z, keys, strict=True)]

    def run(length: int, adapt: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By chain and draw: `u`, its gradient if `adapt`, and the statistics."""
        u, gradients, stats = (np.empty((len(chains), length, n)) for n in (size, size * adapt, len(_STATS)))
        left = [length] * len(chains)

        def stretch(i: int) -> int:
            chain, record, done = _stretch(density, centre, scale, chains[i], min(left[i], _room(size)), adapt, target)
            chains[i] = jax.tree.map(np.asarray, chain)
            rows = np.asarray(record)[: int(done)]
            at = slice(length - left[i], length - left[i] + len(rows))
            u[i, at], stats[i, at] = rows[:, :size], rows[:, 2 * size :]
            if adapt:
                gradients[i, at] = rows[:, size : 2 * size]
            left[i] -= len(rows)
            return len(rows)

        while any(left):
            # A thread a chain: the system then shares the cores evenly, however unequal the chains.
            for done in in_threads(stretch, [i for i, more in enumerate(left) if more], threads=len(chains)):
                advance(done)
        return u, gradients, stats

    failed = 0
    lengths = np.diff(np.round(np.cumsum([0, *_WARMUP_SHARES]) * warmup).astype(int))
    for window, length in enumerate(lengths.tolist()):
        u, gradients, stats = run(length, adapt=True)
        failed += int(stats[..., -1].sum())
        if window < len(lengths) - 1 and length >= 10:
            settled = slice(length // 2 if window == 0 else 0, None)
            scale, points = scale.improved(u[:, settled], gradients[:, settled], [chain.u for chain in chains])
            log_step = float(np.median([chain.averaging[1] for chain in chains]))
            chains[:] = [Chain(at, _restart(log_step), chain.key) for at, chain in zip(points, chains, strict=True)]
    if size >= _IN_PHASE:
        chains[:] = [chain._replace(averaging=_restart(_off_the_period(chain.averaging[1]))) for chain in chains]
    u, _, stats = run(draws, adapt=False)
    for of_chain in u:  # In place, since the draws may be most of the memory in use.
        of_chain[:] = centre + scale.apply(of_chain)
    return u, {name: stats[..., i].astype(kind) for i, (name, kind) in enumerate(_STATS.items())}, failed
