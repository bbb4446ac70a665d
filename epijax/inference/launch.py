"""Where sampling starts from.

1. Screen draws from the prior, and climb from the best of them to the posterior's peaks.
2. Measure the curvature at the highest peak. That is NUTS's first metric, and the Laplace approximation.
3. Scatter starts around the peaks, and choose a step of integration that suits them all. If that is far shorter than
   the one used so far, go back and climb again with it.

With a hierarchy or many parameters, the climb is on a blurred density. With many, the curvature is measured along only
a few directions.

Points are vectors `z` of unbounded numbers, which `Density` turns into parameters. A `loss` is the negative log
posterior density of one.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from epijax._batches import in_batches, take
from epijax._compiling import compiled_lightly, compiled_roughly
from epijax._errors import EpijaxError
from epijax._types import Array
from epijax.dynamics.layout import layout_of, shapes_of
from epijax.inference.curvature import LEAST_CURVATURE, POINTS, balanced_widths, hessian_times, laplace_scale
from epijax.inference.metric import ALWAYS_DENSE, MOST_DENSE, Dense, LowRank, Scale
from epijax.inference.optimise import Minima, Objective, minimise
from epijax.inference.starts import Starts, check_gradients, screen
from epijax.problem import evaluate
from epijax.problem.density import Density, Prediction

# These are choices that trade time for safety. They decide where chains begin, not what they converge to.
_PRIOR_DRAWS = 256
"""One batch of `evaluate.prior_draws`, and enough that a few land in any sizeable part of the prior."""
_RANKS = np.maximum(np.arange(POINTS), np.geomspace(1, 48, POINTS).astype(int) - 1)
"""Of the climbers among the draws. The very best may all lie on one peak, so some are from further down."""
_CLIMB_ITERATIONS, _CLIMB_ITERATIONS_A_PARAMETER = 300, 2
"""A cap that is seldom reached. L-BFGS needs about one iteration a parameter to learn the curvature."""
_CLIMB_GAIN, _CLIMB_PATIENCE = 0.02, 12
"""A climb ends when that many iterations gain less log density than this. A typical draw lies 0.5 a parameter below the
peak, so more precision would be wasted."""
_BLURRED_CLIMBS, _BLURRED_ITERATIONS, _BLURRED_GAIN = 8, 120, 0.5
"""These do not grow with the parameters: in units of their widths, few directions have a curvature to learn."""
_SETTLED_ON_AVERAGE, _SETTLED_AT_WORST = 0.1, 0.7
"""The climbs end when the widths' logarithms change by less. The worst is often a shared parameter's."""
_RIVAL_GAP = 4.0
"""A second peak within this much log density of the best (2% of its height) gets a chain, for R-hat to reveal it."""
_RIVAL_DISTANCE = 4.0
"""In standard deviations. Nearer than this, two climbs are taken to have found the same peak."""
_OVERDISPERSION = 1.2
"""R-hat needs starts that are spread more widely than the posterior."""
_FAR, _FAR_A_PARAMETER = 10, 2
"""A start may lie this much log density below the peak: four times as far as a typical draw, and more if few."""
_MOST_HALVINGS = 30
"""By then a start is a billionth of its first distance from the peak."""
_NEWTON_STEPS, _AT_THE_PEAK = 8, 0.1
"""Newton's method ends within this many standard deviations of the peak."""
_CLIMB_AGAIN_STEPS = evaluate.MOST_STEPS // 4
"""If the starts need this many steps a day, peaks that were found with fewer may be the solver's own."""
_SMALL_RUN = 4000
"""Steps times series. The few hundred gradients of such a run take less time than optimising their code would."""


class Launch(NamedTuple):
    """All that the chains need to begin."""

    starts: np.ndarray
    scale: Scale
    """A square root of the posterior's covariance, roughly."""
    steps: int
    """Of integration, a day."""
    peaks: np.ndarray
    """The highest first, and then any that rival it."""
    spread: np.ndarray
    """The prior's scale along each coordinate."""


def launch_of(density: Density, chains: int, rng: np.random.Generator, *, blurred: bool) -> Launch:
    screened = screen(density, rng, _PRIOR_DRAWS, _prior_draw_loss, evaluate.TOLERANCE)
    z, steps = screened.z[_RANKS % len(screened.z)], screened.steps
    while True:
        objective = _objective(density, steps)
        check_gradients(density, *map(np.asarray, objective(z)))
        if blurred:
            peaks, scale = _climb_blurred(objective, z, screened, rng)
        else:
            iterations = _CLIMB_ITERATIONS + _CLIMB_ITERATIONS_A_PARAMETER * z.shape[1]
            peaks = _climb(objective, z, iterations, _CLIMB_GAIN)
            scale = Dense(laplace_scale(objective, peaks.z[0], screened.spread))
        rivals = _distinct(peaks, scale)
        starts = _scatter(objective, rivals, peaks.loss[0], scale, max(chains, POINTS), rng)
        # Refining for the whole scatter, which is wider than the posterior, all but rules out a second run.
        needed, _ = evaluate.steps_needed(density, evaluate.constrained(density, starts), likelihood=True)
        if needed <= steps or needed < _CLIMB_AGAIN_STEPS:
            return Launch(starts[:chains], scale, needed, rivals, screened.spread)
        z, steps = peaks.z, needed


def rehearse(size: int) -> None:
    """Begin to compile the climb, for so many parameters."""
    z = np.zeros((POINTS, size))
    _climb(lambda _: (z[:, 0], z), z, 1, 0)


def _prior_draw_loss(found: Prediction, log_prior: np.ndarray) -> np.ndarray:
    return -evaluate.total(found.log_likelihood) - log_prior


def _potentials(density: Density, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The loss and its gradient at each of a batch of points."""
    return jax.vmap(jax.value_and_grad(density.batched().potential))(z)


_OF_LARGE, _OF_SMALL = compiled_lightly(_potentials), compiled_roughly(_potentials)


def _objective(density: Density, steps: int) -> Objective:
    density = density.with_steps(steps)
    layout = layout_of(density.model, shapes_of({**density.fixed, **take(evaluate.blank_values(density), 0)}))
    numbers = sum(map(math.prod, layout.series.values())) * len(density.timeline) * (density.method.steps or np.inf)
    return partial(_OF_SMALL if numbers <= _SMALL_RUN else _OF_LARGE, jax.device_put(density))


def _climb(objective: Objective, z: np.ndarray, iterations: int, gain: float) -> Minima:
    """L-BFGS from each row of `z`."""
    peaks = minimise(objective, z, explore=0, iterations=iterations, tolerance=lambda _: gain, patience=_CLIMB_PATIENCE)
    if not np.isfinite(peaks.loss[0]):
        raise EpijaxError("The solve failed at every start. Narrow the priors to values that the model can run with.")
    return peaks


def _climb_blurred(
    objective: Objective, z: np.ndarray, screened: Starts, rng: np.random.Generator
) -> tuple[Minima, Scale]:
    """The peaks of the density as blurred by the posterior's own widths, and the scale at the highest.

    A hierarchy's density grows without bound as its spread shrinks to nothing. There is no mass there, and a chain with
    thousands of strata would never get out. No spread can shrink below the blur, so these peaks lie where the mass is.
    """
    spread, widest = screened.spread, screened.spread / np.sqrt(LEAST_CURVATURE)
    # The best draws from the prior are those with the least spread, so the first widths are from its middle.
    widths = balanced_widths(objective, np.median(screened.z, axis=0), spread, widest, rng)
    signs = rng.choice([-1, 1], len(spread))
    for _ in range(_BLURRED_CLIMBS):
        blur = _solvable(objective, z, signs * widths)
        # In proportion to the widths, but as large as the prior's spreads, to which L-BFGS's longest step is suited.
        units = widths / np.median(widths / spread)
        peaks = _climb(_blurred(objective, blur, units), z / units, _BLURRED_ITERATIONS, _BLURRED_GAIN)
        peaks = peaks._replace(z=peaks.z * units)
        z, blurred, earlier = peaks.z, _blurred(objective, blur, np.ones_like(units)), widths
        widths = balanced_widths(blurred, z[0], widths, widest, rng)
        changes = np.abs(np.log(widths / earlier))
        if changes.mean() < _SETTLED_ON_AVERAGE and changes.max() < _SETTLED_AT_WORST:
            break
    if len(spread) > ALWAYS_DENSE:
        scale = LowRank.of_hessian(partial(hessian_times, blurred, z[0]), widths, widest, rng)
        if not scale.is_full or len(spread) > MOST_DENSE:
            return peaks, scale
    return peaks, Dense(laplace_scale(blurred, z[0], spread))


def _blurred(objective: Objective, blur: np.ndarray, units: np.ndarray) -> Objective:
    """The mean of the loss at `blur` to either side, for points in those `units`."""

    def blurred(x: Array) -> tuple[np.ndarray, np.ndarray]:
        z = np.asarray(x) * units
        losses, gradients = zip(objective(z + blur), objective(z - blur), strict=True)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.mean(losses, axis=0), np.mean(gradients, axis=0) * units

    return blurred


def _solvable(objective: Objective, z: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """`blur`, lessened until the solve succeeds to both sides of the best start."""
    for _ in range(_MOST_HALVINGS):
        losses, gradients = _blurred(objective, blur, np.ones_like(blur))(z)
        if np.isfinite(losses[0]) and np.isfinite(gradients[0]).all():
            break
        blur = blur / 2
    return blur


def _distinct(peaks: Minima, scale: Scale) -> np.ndarray:
    distinct = [peaks.z[0]]
    for z in peaks.z[peaks.loss < peaks.loss[0] + _RIVAL_GAP]:
        if all(np.linalg.norm(scale.solve(z - other)) > _RIVAL_DISTANCE for other in distinct):
            distinct.append(z)
    return np.array(distinct)


def _scatter(
    objective: Objective, peaks: np.ndarray, best_loss: float, scale: Scale, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points spread around the peaks in turn, each pulled in until the posterior there is not negligible."""
    centres = peaks[np.arange(count) % len(peaks)]
    offsets = np.array(scale.apply(_OVERDISPERSION * rng.standard_normal(centres.shape)))
    worst_loss = best_loss + _FAR + _FAR_A_PARAMETER * peaks.shape[1]
    for _ in range(_MOST_HALVINGS):
        losses, gradients = in_batches(objective, centres + offsets, POINTS)
        far = ~((losses < worst_loss) & np.isfinite(gradients).all(axis=1))
        if not far.any():
            break
        offsets[far] /= 2
    return centres + offsets


def polished(density: Density, launch: Launch) -> tuple[np.ndarray, np.ndarray]:
    """The highest peak by Newton's method, and the scale there. NUTS needs neither so exactly."""
    assert isinstance(launch.scale, Dense)
    objective = _objective(density, launch.steps)
    peak, scale = launch.peaks[0], launch.scale.matrix
    lengths = np.append(0, 0.5 ** np.arange(POINTS - 1))
    for _ in range(_NEWTON_STEPS):
        downhill = -scale.T @ np.asarray(objective(np.tile(peak, (POINTS, 1)))[1])[0]
        if not np.linalg.norm(downhill) > _AT_THE_PEAK:
            break
        trials = peak + np.outer(lengths, scale @ downhill)
        peak = trials[np.nanargmin(objective(trials)[0])]
        scale = laplace_scale(objective, peak, launch.spread)
    return peak, scale
