"""Priors that are functions of other parameters: telling them from derived values, and putting them in order."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax._errors import EpijaxError
from epijax._types import Arrays, Params, Scalar, Shape
from epijax.dynamics.labels import Start
from epijax.dynamics.model import Model
from epijax.dynamics.names import Names, in_modellers_words
from epijax.dynamics.parameters import sort_out
from epijax.dynamics.schedules import check_function, is_of_p_alone, params_when_needed
from epijax.dynamics.trees import StructuredPrior
from epijax.problem.priors import Conditional, Dependent, Prior, Walk, check_prior, free_shape, is_prior, shape_of


def with_stand_ins(params: Params) -> dict[str, Any]:
    """`params` with a number of the right shape in place of each prior."""
    return {name: np.full(shape_of(value), 0.3) if is_prior(value) else value for name, value in params.items()}


def with_dependents(model: Model, params: Params, days: float, start: Start) -> dict[str, Any]:
    """`params` with each function of `p` that returns a distribution as a prior, after all those that it reads."""
    if not any(map(is_of_p_alone, params.values())):
        return dict(params)
    waiting = {name: value for name, value in params.items() if is_of_p_alone(value) or isinstance(value, Conditional)}
    for name in filter(lambda name: callable(waiting[name]), waiting):
        check_function(name, waiting[name], params)
    rest = {name: value for name, value in {**model.defaults, **params}.items() if name not in waiting}
    schedules, arrays = sort_out(model, with_stand_ins(rest), start)
    found: dict[str, Prior] = {}
    shapes: dict[str, Shape] = {}
    traced: list[jax.Array] = []  # A number to stand in. NumPyro would check a concrete one against its bounds.

    def standing_in(name: str, t: Scalar, p: Names) -> Any:
        """It is called when `name` is first read, and so ends after those that it reads itself."""
        given = waiting[name]
        value = given.given(params, p) if isinstance(given, Conditional) else given(p)
        check_prior(name, value)
        if isinstance(value, StructuredPrior):
            kind = type(value).__name__
            raise EpijaxError(
                f"The function for {name!r} returns a {kind}. Put functions of p inside the {kind} instead."
            )
        if isinstance(value, dist.Distribution):
            is_own = not isinstance(given, Conditional)
            found[name] = Dependent(tuple(value.shape()), free_shape(value), given) if is_own else given
            value = jnp.broadcast_to(traced[0], value.shape())
        shapes[name] = np.shape(value)
        return value

    def trace(arrays: Arrays, number: jax.Array) -> None:
        traced.append(number)
        p = params_when_needed([*schedules, *((name, partial(standing_in, name)) for name in waiting)], arrays)
        with in_modellers_words():
            for name in waiting:
                p[name]

    jax.eval_shape(trace, arrays, 0.0)
    ordered = {**{name: value for name, value in params.items() if name not in found}, **found}
    for walk in (value for value in params.values() if isinstance(value, Walk)):
        if f"{walk.name}_start" in shapes:
            ordered[walk.site] = walk.steps(days, shapes[f"{walk.name}_start"])
    return ordered
