"""Where to begin: draws from the prior, screened by how well they fit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from epijax._batches import count, take
from epijax._errors import EpijaxError
from epijax._rehearsals import meanwhile
from epijax._types import Array, Batch
from epijax.dynamics.accuracy import STIFF_ADVICE
from epijax.dynamics.crossings import SWITCH_ADVICE
from epijax.dynamics.labels import in_words
from epijax.dynamics.system import check_initial
from epijax.problem import evaluate, families
from epijax.problem.density import Density, Prediction

_BEST_STARTS = 2


class Starts(NamedTuple):
    z: np.ndarray
    """Every usable draw, best first."""
    spread: np.ndarray
    """The prior's scale along each unbounded coordinate."""
    steps: int
    """Steps a day that suit the best few."""


def screen(
    density: Density,
    rng: np.random.Generator,
    draws: int,
    loss: Callable[[Prediction, np.ndarray], Array],
    tolerance: float,
) -> Starts:
    """Rank draws from the prior by `loss(prediction, log_prior)`."""
    with meanwhile(partial(evaluate.predict, density, evaluate.blank_values(density), 1)):
        values, z, log_prior = evaluate.prior_draws(density, rng, draws)
    for name, value in values.items():
        if not np.isfinite(value).all(axis=tuple(range(1, value.ndim))).any():
            raise EpijaxError(f"The prior of {name!r} gives no finite value. Check its arguments.")
    for steps in (4, 32, evaluate.MOST_STEPS) if density.method.refines else (1,):
        found = evaluate.predict(
            density, values, steps, lambda p: p._replace(states={}, daily={}, daily_noise={}, varying={}, negative={})
        )
        with np.errstate(invalid="ignore", over="ignore"):
            losses = np.asarray(loss(found, log_prior))
        usable = np.flatnonzero(np.isfinite(losses) & np.isfinite(z).all(axis=1))
        if len(usable) > draws / 2:
            break
    _check_shares(density, found)
    if not len(usable):
        _explain(density, values, found)
    order = usable[np.argsort(losses[usable], kind="stable")]
    low, high = np.quantile(z[usable], [0.16, 0.84], axis=0)
    steps, _ = evaluate.steps_needed(density, take(values, order[:1]), tolerance=tolerance)
    return Starts(z[order], np.where(high > low, (high - low) / 2, 1), steps)


def _check_shares(density: Density, found: Prediction) -> None:
    """Otherwise the search would settle among the few draws in which a number of people stays under 1."""
    for channel in (channel for channel in density.channels if isinstance(channel.family, families.Binomial)):
        shares = np.where(density.rows[channel.column].known[None], found.rows[channel.column], 0)
        shares = shares.reshape(len(shares), -1)
        if (beyond := families.is_no_share(shares).any(axis=1)).sum() > np.isfinite(shares).all(axis=1).sum() / 2:
            worst = np.take_along_axis(shares[beyond], np.abs(shares[beyond]).argmax(axis=1)[:, None], axis=1)
            raise EpijaxError(
                f"epijax.Binomial needs a share from 0 to 1, but in most draws from the prior what {channel.column!r} "
                f"observes reaches values like {np.median(worst):.3g}. Divide people by the population, as in "
                "lambda run, p: run['R'] / p.N, or narrow the priors."
            )


def _explain(density: Density, values: Batch, found: Prediction) -> NoReturn:
    opening = f"No finite start was found in {count(values)} draws from the prior."
    first = take(values, 0)
    try:
        check_initial(density.model, {**density.fixed, **first})
    except EpijaxError as error:
        raise EpijaxError(f"{opening} {error}") from None
    if all(np.isfinite(rows[0]).all() for rows in found.rows.values()):
        for column, by_row in found.log_likelihood.items():
            if (always := np.argwhere(~np.isfinite(by_row).any(axis=0))).size:
                rows, where = density.rows[column], tuple(always[0])
                when = in_words(density.timeline.times[rows.last[where[0]]], density.model.unit)
                raise EpijaxError(
                    f"{opening} The model runs, but the likelihood of {column!r} is not finite on {when}, where the "
                    f"data have {np.mean(rows.observed[where]):g} and the model, for example, "
                    f"{np.mean(found.rows[column][0][where]):.3g}. Is a noise prior negative, or a mean zero?"
                )
        raise EpijaxError(f"{opening} The model runs, but the objective is not finite. Is a noise prior negative?")
    example = ", ".join(f"{name} = {value:.3g}" for name, value in first.items() if value.ndim == 0)
    raise EpijaxError(
        f"{opening} The solve fails or turns a compartment negative, for example at {example}. "
        "Narrow the priors to values that the model "
        f"can run with; epijax.simulate shows where it fails. {STIFF_ADVICE}"
    )


def check_gradients(density: Density, losses: np.ndarray, gradients: np.ndarray) -> None:
    """Refuse to go on without the best starts: the search would settle wherever a gradient happens to exist."""
    runs = np.flatnonzero(np.isfinite(losses))
    best = gradients[runs[np.argsort(losses[runs])[:_BEST_STARTS]]]
    if len(best) and not np.isfinite(best).all(axis=1).any():
        bad = [name for name, (span, _) in density.spans().items() if not np.isfinite(best[:, span]).all()]
        raise EpijaxError(
            f"The model runs, but its gradient for {', '.join(bad)} is not finite at the best starts. {SWITCH_ADVICE} "
            "The argument of a root or a power must not start at zero."
        )
