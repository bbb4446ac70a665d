"""The derived parameters that do not vary in time, which a run need work out only once."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp

from epijax._errors import UnknownName
from epijax._types import Values
from epijax.dynamics.model import Model, altered
from epijax.dynamics.schedules import Derived, params_when_needed
from epijax.dynamics.trees import Assembled


def constants_of(model: Model, params: Values) -> dict[str, Any]:
    """`params`, with the pytrees and the derived values that depend on nothing that varies in time."""
    return _constants(model, params)[0]


def with_constants(model: Model, params: Values) -> tuple[Model, Values]:
    """The same model, with its constant derived arrays as plain parameters.

    A run reads its parameters many times. Each reading would add a copy of their derivation to the program, and
    another to its gradient.
    """
    constants, of_others = _constants(model, params)
    arrays = {
        name: constants[name]
        for name in of_others
        if isinstance(constants[name], jax.Array) and jnp.issubdtype(constants[name].dtype, jnp.floating)
    }
    schedules = tuple((name, schedule) for name, schedule in model.schedules if name not in arrays)
    return altered(model, schedules=schedules), {**params, **arrays}


def _constants(model: Model, params: Values) -> tuple[dict[str, Any], list[str]]:
    """Also the derived ones that read other parameters. A switch at any other's time is known before the run."""
    timed = {name for name, schedule in model.schedules if not isinstance(schedule, Assembled | Derived)}
    waiting = [(name, schedule) for name, schedule in model.schedules if name not in timed]
    constants = {name: value for name, value in params.items() if name not in timed}
    of_others: list[str] = []
    for name in dict(waiting):
        reads: set[str] = set()
        with suppress(UnknownName):
            constants[name] = params_when_needed(waiting, constants, reads)[name]
            waiting = [entry for entry in waiting if entry[0] != name]
            if reads & {*params, *of_others}:
                of_others.append(name)
    return constants, of_others
