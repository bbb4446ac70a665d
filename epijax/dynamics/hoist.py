"""Move whatever does not depend on the state out of the time loop.

A field is traced once and its operations are sorted in three: those on parameters alone, done at once; those that
also need the time, which can be done for all steps in one vectorised pass; and the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
from jax.extend import core

from epijax._types import PyTree, Scalar

_CONSTANT, _TIMED, _STATEFUL = range(3)

Timed: TypeAlias = list[jax.Array]
"""The intermediate values of a field that depend on the time but not on the state."""


class Parts(NamedTuple):
    """A function in two parts, such that `function(t, state) == stateful_part(timed_part(t), state)`."""

    timed_part: Callable[[Scalar], Timed]
    stateful_part: Callable[[Timed, PyTree], PyTree]
    reads: PyTree
    """For each array of the state, whether the function reads it."""


def separate(function: Callable[[jax.Array, PyTree], PyTree], t: jax.Array, state: PyTree, widest: int) -> Parts:
    """Separate `function(t, state)`. An array of over `widest` elements, as a mixing matrix, stays in the loop."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(t, state)
    jaxpr, outputs = traced.jaxpr, jax.tree.structure(shape)
    time, *states = jaxpr.invars
    level = {**dict.fromkeys(jaxpr.constvars, _CONSTANT), time: _TIMED, **dict.fromkeys(states, _STATEFUL)}
    groups: list[list[core.JaxprEqn]] = [[], [], []]

    def stage_of(variables: Sequence[core.Var | core.Literal]) -> int:
        return max((level[v] for v in variables if isinstance(v, core.Var)), default=_CONSTANT)

    def equations() -> Iterator[core.JaxprEqn]:
        for equation in jaxpr.eqns:
            inputs = equation.invars
            by_earlier = equation.primitive is core.primitives.div_p and stage_of(inputs[1:]) < stage_of(inputs)
            yield from _times_reciprocal(equation) if by_earlier and inputs[1].aval.dtype.kind == "f" else [equation]

    for equation in equations():
        stage = _STATEFUL if equation.effects else stage_of(equation.invars)
        level.update(dict.fromkeys(equation.outvars, stage))
        groups[stage].append(equation)

    def needed_after(stage: int) -> list[core.Var]:
        used = [v for group in groups[stage + 1 :] for equation in group for v in equation.invars] + list(jaxpr.outvars)
        return list(dict.fromkeys(v for v in used if isinstance(v, core.Var)))

    for equation in reversed(groups[_TIMED]):
        if any(getattr(v.aval, "size", 0) > widest and v in needed_after(_TIMED) for v in equation.outvars):
            groups[_STATEFUL].insert(0, equation)
            level.update(dict.fromkeys(equation.outvars, _STATEFUL))

    def piece(stage: int, inputs: Sequence[core.Var], outputs: Sequence[core.Var]) -> Callable[..., list[jax.Array]]:
        effects = jaxpr.effects if stage == _STATEFUL else core.no_effects
        part = core.Jaxpr([], inputs, outputs, groups[stage], effects, jaxpr.debug_info.with_unknown_names())
        return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))

    fixed, timed = ([v for v in needed_after(stage) if level[v] == stage] for stage in (_CONSTANT, _TIMED))
    constants = piece(_CONSTANT, jaxpr.constvars, fixed)(*traced.consts)
    timed_part = piece(_TIMED, [*fixed, time], timed)
    stateful_part = piece(_STATEFUL, [*fixed, *timed, *states], jaxpr.outvars)
    read = set(needed_after(_TIMED))
    return Parts(
        lambda t: timed_part(*constants, t),
        lambda timed, state: jax.tree.unflatten(outputs, stateful_part(*constants, *timed, *jax.tree.leaves(state))),
        jax.tree.unflatten(jax.tree.structure(state), [variable in read for variable in states]),
    )


def _times_reciprocal(division: core.JaxprEqn) -> list[core.JaxprEqn]:
    """`a / b` as `a * (1 / b)`, so that the slow half, as of every `/ p.N`, leaves the loop."""
    a, b = division.invars
    traced = jax.make_jaxpr(lambda a, b: jax.lax.mul(a, jax.lax.integer_pow(b, -1)))(a.aval, b.aval)
    reciprocal, product = traced.jaxpr.eqns
    return [reciprocal.replace(invars=[b]), product.replace(invars=[a, *reciprocal.outvars], outvars=division.outvars)]
