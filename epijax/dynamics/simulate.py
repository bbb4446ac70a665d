"""`simulate`: one run of a model, right by default."""

import dataclasses
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from epijax._errors import EpijaxError, warn, whole
from epijax._types import Array, Arrays, Date, Params, Values
from epijax.dynamics.accuracy import STIFF_ADVICE, Refined, run_difference, solve_checked
from epijax.dynamics.integrate import integrate
from epijax.dynamics.labels import as_date
from epijax.dynamics.layout import Layout, layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.parameters import bind, check_defaults
from epijax.dynamics.stepping import Method, choose_method
from epijax.dynamics.system import System, check_initial
from epijax.dynamics.trajectory import Labels, Trajectory

_TARGET = 1e-5  # Between the last two refinements; a smooth model's error is then some 15 times less.
_ACCEPTABLE = 1e-3
_TRACED_GRADIENT_STEPS = 16


def simulate(
    model: Model,
    params: Params,
    days: int,
    *,
    start: Date | None = None,
    solver: diffrax.AbstractSolver | None = None,
    steps_per_day: int | None = None,
    rtol: float = 1e-8,
    atol: float = 1e-8,
) -> Trajectory:
    """Run a model from day 0 to day `days`. Works under `jit`, `grad` and `vmap`.

    By default the step is halved until the run stops changing. A run that fails raises an error; under `jit` or
    `vmap` it is NaN, with `run.ok` False.

    Args:
        params: numbers, arrays, pandas series by date, or functions `(t, p)` for values that vary in time.
        start: the date of day 0.
        solver: any diffrax solver, in place of RK4. An adaptive one is held to `rtol` and `atol`.
        steps_per_day: take exactly this many steps, with no check of the error.
    """
    days = whole("days", days)
    date = None if start is None else as_date("start", start)
    method = choose_method(solver, steps_per_day, rtol, atol)
    model, arrays = bind(model, params, date)
    layout = layout_of(model, shapes_of(arrays))
    check_defaults(model, params, layout.reads)

    solved = _solve(model, days, method, jax.lax.stop_gradient(arrays) if method.refines else arrays)
    values, error = solved.values, _concrete(solved.error)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arrays, values)))
    if not traced:
        _check(model, arrays, layout, solved)
    elif error is not None and error > _ACCEPTABLE:
        raise EpijaxError(f"The solve failed. Call simulate outside grad to see where. {STIFF_ADVICE}")
    ok = solved.error <= _ACCEPTABLE
    if traced:
        values = {key: jnp.where(ok, value, jnp.nan) for key, value in values.items()}
    if traced and method.refines:
        # Refinement is a loop of unknown length, which has no reverse derivative: take that from a run of fixed
        # steps, which JAX drops if no derivative is asked for.
        steps = _concrete(solved.steps) or _TRACED_GRADIENT_STEPS
        fixed = _fixed(model, days, dataclasses.replace(method, steps=int(steps)), arrays)
        values = _with_derivative_of(jax.lax.stop_gradient(values), fixed)
    return Trajectory(values, Labels.of(model, layout, date), ok)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(model: Model, days: int, method: Method, params: Values) -> Refined:
    return solve_checked(System(model, params), days, method, _TARGET)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _fixed(model: Model, days: int, method: Method, params: Values) -> Arrays:
    return integrate(System(model, params), days, method).values


@jax.custom_jvp
def _with_derivative_of(values: Arrays, fixed: Arrays) -> Arrays:
    return values


@_with_derivative_of.defjvp
def _derivative(primals: tuple[Arrays, Arrays], tangents: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
    values, fixed = primals
    trust = jnp.where(run_difference(fixed, values) <= _ACCEPTABLE, 1.0, jnp.nan)
    return _with_derivative_of(values, fixed), {key: trust * tangent for key, tangent in tangents[1].items()}


def _concrete(value: jax.Array) -> Array | None:
    """A value's number if it has one yet, as it does under a plain `grad`; else None."""
    return value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value


def _check(model: Model, params: Values, layout: Layout, solved: Refined) -> None:
    values = {key: np.asarray(solved.values[key]) for key in (*layout.flows, *layout.compartments)}
    bad = {key: ~np.isfinite(value).reshape(len(value), -1).all(axis=1) for key, value in values.items()}
    if broken := {key: int(days.argmax()) for key, days in bad.items() if days.any()}:
        check_initial(model, params)
        key = min(broken, key=broken.__getitem__)
        causes = "a division by zero, the root or logarithm of a negative number, or growth without bound"
        raise EpijaxError(
            f"The solve failed: {key!r} is not a finite number on day {broken[key]}. Look for {causes}; "
            f"also for switch times out of order or a delay shorter than a step. {STIFF_ADVICE}"
        )
    if solved.error > _ACCEPTABLE:
        warn(
            f"At {solved.steps} steps a day the run still changes by {float(solved.error):.1e} of its values when the "
            f"step is halved. Give any exact threshold a width. {STIFF_ADVICE}"
        )
    largest = max((np.abs(values[name]).max() for name in layout.counted), default=0.0)
    for name in layout.counted:
        below = (values[name] < -1e-6 * largest).reshape(len(values[name]), -1).any(axis=1)
        if below.any():
            warn(f"{name} is negative on day {below.argmax()}: more flows out than it holds. Check its flows' rates.")
