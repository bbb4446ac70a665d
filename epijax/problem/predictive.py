"""`prior_predictive`: the data that a problem's priors expect, before any are seen."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from epijax._errors import EpijaxError, warn, whole
from epijax._types import Batch
from epijax.dynamics.layout import check_run_fits
from epijax.dynamics.timeline import SAME_TIME
from epijax.problem import draws as drawing, evaluate
from epijax.problem.density import Density
from epijax.problem.families import Binomial, Normal
from epijax.problem.over_time import labelled
from epijax.problem.priors import shape_of
from epijax.problem.problem import Problem, up_to_date

if TYPE_CHECKING:
    import xarray


def prior_predictive(problem: Problem, draws: int = 1000, seed: int = 0) -> "xarray.Dataset":
    """Each observed column along `draw`, on the data's rows, from the priors alone and with the noise included.

    The data's values play no part, but for the scale of `Normal`'s default noise, and may be empty. The draws of each
    single-valued parameter come as coordinates, as do a binomial's trials. `plots.prior_predictive` shows the result.
    """
    if not isinstance(problem, Problem):
        raise EpijaxError("prior_predictive takes a Problem: epijax.Problem(model, data, params, observe).")
    problem, draws, rng = up_to_date(problem), whole("draws", draws), np.random.default_rng(whole("seed", seed, 0))
    density = problem.density
    check_run_fits(problem.structure.layout, len(density.timeline), draws)
    for name in improper(density):
        raise EpijaxError(f"The prior of {name!r} is improper, and so has no draws. Give it a proper one.")
    _check_empty(problem)
    values = evaluate.prior_draws(density, rng, draws)[0]
    columns = predictive(density, values, rng)
    failed = np.any([~np.isfinite(column).reshape(draws, -1).all(axis=1) for column in columns.values()], axis=0)
    if failed.any():
        remedy = (
            "their solve fails, or they give the likelihood what it cannot take, such as a share above 1. Narrow the "
            "priors to values that the model can run with; epijax.simulate shows where it fails."
        )
        if failed.all():
            raise EpijaxError(f"No draw from the prior gives data: {remedy}")
        warn(f"{failed.sum()} of {draws} draws from the prior are NaN: {remedy}")
    found = labelled(problem, columns, problem.calendar.row_days).assign_coords(draw=np.arange(draws))
    for name, column in problem.columns.items():
        if isinstance(column.family, Binomial):
            trials = found[name].dims[1:], column.rows.others[column.family.trials]
            found = found.assign_coords({column.family.trials: trials})
            found[name].attrs["trials"] = column.family.trials
    scalars = (name for name in density.sites if values[name].ndim == 1 and name not in found.variables)
    return found.assign_coords({name: ("draw", values[name]) for name in scalars})


def _check_empty(problem: Problem) -> None:
    """What a column's values would have settled, or been warned of."""
    for name, column in problem.columns.items():
        if column.has_value.any():
            continue
        if column.summed and column.ends[0] < column.lengths[0] - SAME_TIME:
            warn(
                f"The first row of {name!r} holds only the part of its interval after {problem.calendar.words(0)}. "
                "Give a start= one whole interval before it."
            )
        noise = column.channel.settings.noise
        if type(column.family) is Normal and problem.observe[name].noise is None and noise not in problem.params:
            warn(f"With no data to scale it, the sd of {name!r} is HalfNormal(1), unlike in a fit. Give sd= a prior.")


def predictive(density: Density, values: Batch, rng: np.random.Generator) -> Batch:
    """Each column by draw and row, for parameters that lie as far apart as a prior's draws."""
    return drawing.on_rows(
        density, values, evaluate.predict_each(density, values, partial(drawing.for_noise, density)), rng
    )


def improper(density: Density) -> list[str]:
    """The estimates whose priors cannot be drawn from."""
    found, values = [], {name: np.ones(shape_of(density.priors[name])) for name in density.sites}
    for name in density.sites:
        try:
            jax.eval_shape(lambda values, name=name: density.prior(name, values).sample(jax.random.key(0)), values)
        except NotImplementedError:
            found.append(name)
    return found
