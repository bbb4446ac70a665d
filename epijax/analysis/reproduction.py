"""R0 and Rt by the next-generation matrix (van den Driessche and Watmough, 2002), with Jacobians from JAX."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epijax._batches import in_batches, take
from epijax._errors import EpijaxError, unknown
from epijax._types import Array, Arrays, Date, Params, Scalar, Values
from epijax.analysis.infection import Infection, infection_of, present_terms
from epijax.analysis.quantities import by_draw, over_runs
from epijax.dynamics.constants import with_constants
from epijax.dynamics.copies import check_copies
from epijax.dynamics.labels import Start, as_date, axes_of
from epijax.dynamics.model import Model, net_change
from epijax.dynamics.names import parse
from epijax.dynamics.parameters import bind
from epijax.dynamics.system import System, check_initial
from epijax.dynamics.trajectory import Trajectory
from epijax.inference.result import Result, problem_of
from epijax.problem.problem import check_unchanged

if TYPE_CHECKING:
    import xarray

_DRAWS_AT_ONCE = 128


@overload
def r0(
    model: Result,
    *,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | None = None,
    by_stratum: bool = False,
    t: Scalar = 0.0,
    at: Params | None = None,
) -> Any: ...
@overload
def r0(
    model: Model,
    params: Params,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    by_stratum: Literal[False] = False,
    t: Scalar = 0.0,
    at: Params | None = None,
    start: Date | None = None,
) -> float: ...
@overload
def r0(
    model: Model,
    params: Params,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    by_stratum: Literal[True],
    t: Scalar = 0.0,
    at: Params | None = None,
    start: Date | None = None,
) -> "xarray.DataArray": ...
@overload
def r0(
    model: Model,
    params: Params,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    by_stratum: bool,
    t: Scalar = 0.0,
    at: Params | None = None,
    start: Date | None = None,
) -> Any: ...
def r0(
    model: Model | Result,
    params: Params | None = None,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    t: Scalar = 0.0,
    at: Params | None = None,
    by_stratum: bool = False,
    start: Date | None = None,
) -> "float | xarray.DataArray":
    """The basic reproduction number, as a float; or as a JAX array under `jit`, `grad` and `vmap`.

    A posterior may stand for `model` and `params`, and gives a labelled array along `chain` and `draw`. So may a fit.

    It counts one generation of infections. From host to vector is one, so there it is the square root of the number
    from host to host. Shedding into an environment is none, so there it is the number from host to host.

    Args:
        infected: the compartments that carry infection, latent ones too; by default found from the flows.
        infections: the flows that are new infections; by default found too.
        t: the day whose rates are used.
        at: values for the disease-free state. By default it is the initial state with the infected made
            susceptible, at rest under any births, deaths, waning and vaccination (unless that leaves no one
            susceptible). Lasting immunity in the initial state therefore counts.
        by_stratum: give the infections caused by one case in each stratum, as a labelled array.
        start: the date of day 0, if a parameter is a series by date.
    """
    system = _system(model, params, None if start is None else as_date("start", start))
    for name in (at or {}).keys() - system.initial.keys():
        raise unknown("compartment", name, system.initial)
    _check_axes(system, by_stratum)
    given = {name: jnp.asarray(value, float) for name, value in (at or {}).items()}
    at_params = partial(_r0, system.model, infection_of(system, infected, infections), by_stratum, t=t, at=given)
    if not isinstance(model, Result):
        return _checked(system, at_params(system.params), by_stratum, [])
    fixed = problem_of(model).density.fixed
    values = in_batches(jax.jit(jax.vmap(lambda own: at_params({**fixed, **own}))), model.pooled, _DRAWS_AT_ONCE)
    _check_finite(system, values)
    found = by_draw(model, "r0", values)
    return found if found.ndim else float(found)


@overload
def rt(
    model: Result,
    *,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | None = None,
    by_stratum: bool = False,
) -> "xarray.DataArray": ...
@overload
def rt(
    model: Model,
    params: Params,
    run: Trajectory,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    by_stratum: Literal[False] = False,
) -> np.ndarray: ...
@overload
def rt(
    model: Model,
    params: Params,
    run: Trajectory,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    by_stratum: Literal[True],
) -> "xarray.DataArray": ...
@overload
def rt(
    model: Model,
    params: Params,
    run: Trajectory,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    by_stratum: bool,
) -> Any: ...
def rt(
    model: Model | Result,
    params: Params | None = None,
    run: Trajectory | None = None,
    infected: Sequence[str] | None = None,
    *,
    infections: Sequence[str] | None = None,
    by_stratum: bool = False,
) -> "np.ndarray | xarray.DataArray":
    """The reproduction number on each day of `run`, at that day's rates and immunity. Options are as in `r0`.

    For a posterior or a fit in place of the first three arguments, it is a labelled array up to the last row.
    """
    if isinstance(model, Result) == isinstance(run, Trajectory):
        raise EpijaxError("rt takes a model, its params and a run from epijax.simulate; or a posterior alone.")
    system = _system(model, params, run and run.start)
    _check_axes(system, by_stratum)
    along = partial(along_run, system.model, infection_of(system, infected, infections), by_stratum)

    def of(params: Values, states: Values | Trajectory, times: Array, varying: object = None) -> jax.Array:
        return along(params, {name: states[name] for name in system.initial}, times)

    if not isinstance(model, Result):
        assert run is not None
        return _checked(system, of(system.params, run, run.times), by_stratum, [system.model.unit])
    values, times = over_runs(model, of)
    _check_finite(system, values)
    return by_draw(model, "rt", values, times)


def _system(model: Model | Result, params: Params | None, start: Start) -> System:
    """For a result, at its first draw."""
    if not isinstance(model, Result):
        return System(*bind(model, cast(Params, params), start))
    if params is not None:
        raise EpijaxError("A fit or a posterior brings its own params. Give the options by name, as infected=[...].")
    problem = problem_of(model)
    check_unchanged(problem)
    return System(problem.density.model, {**problem.density.fixed, **take(model.pooled, 0)})


def _check_axes(system: System, by_stratum: bool) -> None:
    if not by_stratum:
        remedy = "by_stratum=True gives a value for each, and so does jax.vmap"
        check_copies(system.model, system.params, "one reproduction number is only the largest of theirs", remedy)


def _check_finite(system: System, value: Array) -> None:
    if not np.isfinite(value).all():
        check_initial(system.model, system.params)
        raise EpijaxError(
            "The reproduction number is not finite. Every infected compartment needs a way out (leave the recovered "
            "and the dead out of infected=), no flow into or out of one may use a delay, and infections must be in "
            "proportion to the infectious when those are few."
        )


def _checked(system: System, value: jax.Array, by_stratum: bool, leading: list[str]) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    _check_finite(system, value)
    if not by_stratum:
        return np.asarray(value) if leading else float(value)
    import xarray

    axes, strata = axes_of("", value.shape[len(leading) :], system.model.strata), system.model.strata
    return xarray.DataArray(np.asarray(value), {a: list(strata[a]) for a in axes if a in strata}, [*leading, *axes])


@partial(jax.jit, static_argnums=(0, 1, 2))
def _r0(model: Model, infection: Infection, by_stratum: bool, params: Arrays, t: Scalar, at: Arrays) -> jax.Array:
    system = System(model, params)
    state = without_infection(system, infection)
    if at:
        state = {**state, **{name: system.shaped(name, value) for name, value in at.items()}}
    else:
        # A campaign of vaccination would in the end leave nobody to infect, and R0 is asked of the time before it.
        rest, sources = settled(system, infection, t, state), {parse(key).source for key in infection.flows}
        before, after = (sum(y[name].sum() for name in sources if name) for y in (state, rest))
        state = {name: jnp.where(after < 1e-6 * before, state[name], rest[name]) for name in state}
    # It is a limit as the infected become few. Under a power of them below 1, there is none.
    few = jnp.finfo(system.dtype).tiny ** jnp.array([0.25, 0.125], system.dtype)
    value, other = jax.vmap(partial(_reproduction, system, infection, by_stratum, t, state))(few)
    return jnp.where(system.starts_negative() | (value > 1.001 * other + 1e-9), jnp.nan, value)


@partial(jax.jit, static_argnums=(0, 1, 2))
def along_run(
    model: Model, infection: Infection, by_stratum: bool, params: Arrays, states: Arrays, times: Array
) -> jax.Array:
    system = System(*with_constants(model, params))
    few = jnp.finfo(system.dtype).tiny ** 0.25
    return jax.vmap(partial(_reproduction, system, infection, by_stratum, few=few))(jnp.asarray(times, float), states)


def without_infection(system: System, infection: Infection) -> Arrays:
    """The initial state with each infected person returned to the compartment that infects into their chain."""
    state = dict(system.initial)
    for name in infection.infected:
        upstream, home = [name], None
        for reached in upstream:
            sources = [s for s, target, *_ in map(parse, system.layout.flows) if target == reached and s]
            home = home or next((s for s in sources if s not in infection.infected), None)
            upstream.extend(s for s in sources if s in infection.infected and s not in upstream)
        if home:
            state[home] = state[home] + state[name]
        state[name] = jnp.zeros_like(state[name])
    return state


def settled(system: System, infection: Infection, t: Scalar, state: Arrays) -> Arrays:
    """Where a disease-free state comes to rest, by implicit Euler steps of growing length; itself if nowhere."""
    first, unravel = ravel_pytree({name: value for name, value in state.items() if name not in infection.infected})

    def slope(x: jax.Array) -> jax.Array:
        y = {**state, **unravel(x)}
        change = net_change(
            y, {key: jnp.nan_to_num(value) for key, value in present_terms(system, t, y).items()}, system.model.strata
        )
        return ravel_pytree({name: change[name] for name in y if name not in infection.infected})[0]

    def step(x: jax.Array, length: jax.Array) -> tuple[jax.Array, None]:
        return x + jnp.linalg.solve(jnp.eye(len(x)) / length - jax.jacfwd(slope)(x), slope(x)), None

    last = jax.lax.scan(step, first, jnp.minimum(3.0 ** jnp.arange(20), 1e7))[0]
    # What no rate depends on, as the dead or a count of doses, may go on growing beside a state at rest.
    matters = _matters(system, t, {name: jnp.ones_like(value) for name, value in state.items()}, unravel, first)
    size = jnp.abs(last * matters).sum()
    rests = (jnp.abs(slope(last) * matters).sum() <= 1e-10 * size) & (size > 1e-6 * jnp.abs(first * matters).sum())
    return {**state, **unravel(jnp.where(rests & (last >= -1e-9 * size).all(), last, first))}


def _matters(
    system: System, t: Scalar, y: Arrays, unravel: Callable[[jax.Array], Arrays], like: jax.Array
) -> jax.Array:
    """For each of the elements that `unravel` makes, whether any rate depends on it at `y`."""
    slopes = jax.jacfwd(lambda x: ravel_pytree(present_terms(system, t, {**y, **unravel(x)}))[0])(jnp.ones_like(like))
    return (jnp.nan_to_num(slopes) != 0).any(axis=0)


def _reproduction(
    system: System, infection: Infection, by_stratum: bool, t: Scalar, state: Arrays, few: Scalar
) -> jax.Array:
    """An empty compartment is given `few` people: right on zero, a guard such as `maximum(I, 0)` has half its slope."""
    infected = {name: state[name] for name in infection.infected}
    x, unravel = ravel_pytree(infected)

    def gains_and_moves(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = {**state, **unravel(x)}
        terms = present_terms(system, t, y)
        new = net_change(y, {key: value for key, value in terms.items() if key in infection.flows}, system.model.strata)
        rest = net_change(
            y, {key: value for key, value in terms.items() if key not in infection.flows}, system.model.strata
        )
        return ravel_pytree({name: new[name] for name in infected})[0], ravel_pytree(
            {name: rest[name] for name in infected}
        )[0]

    (gains, moves), (f, minus_v) = gains_and_moves(x), jax.jacfwd(gains_and_moves)(jnp.where(x == 0, few, x))
    # Away from the disease-free state the tangent of incidence is not its rate per case. Rescale it to be.
    f = jnp.where(f < 0, 0, f)
    implied, incidence = f @ x, gains - gains_and_moves(1e-200 * x)[0]
    f = f * jnp.where(implied > 0, incidence / jnp.where(implied > 0, implied, 1), 1)[:, None]
    entries = {parse(key).target for key in infection.flows}
    born = np.flatnonzero(np.concatenate([np.full(infected[name].size, name in entries) for name in sorted(infected)]))
    generation = f[born] @ jnp.linalg.inv(-minus_v)[:, born] + 0 * (gains + moves).sum()
    generation = jnp.where((jnp.diag(minus_v) > 0).any(), jnp.nan, generation)  # It grows by itself.
    if not by_stratum:
        radius = jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(generation, posinf=0, neginf=0))).max()
        return jnp.where(jnp.isfinite(generation).all(), radius, jnp.nan)
    if len(entries) > 1:
        raise EpijaxError("by_stratum needs all new infections to enter one compartment.")
    return generation.sum(axis=0).reshape(infected[str(entries.pop())].shape)
