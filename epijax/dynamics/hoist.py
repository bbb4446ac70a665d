"""Move whatever does not depend on the state out of the time loop.

A field is traced once and its operations are sorted in three: those on parameters alone, done at once; those that
also need the time, which can be done for all steps in one vectorised pass; and the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

_CONSTANT, _TIMED, _STATEFUL = range(3)


def split(function: Callable, t: jax.Array, state: Any, widest: int) -> tuple[Callable, Callable, Any]:
    """Return `early` and `late` such that `function(t, state) == late(early(t), state)`, and which leaves it reads.

    Arrays of more than `widest` elements, such as a mixing matrix, are not stored for every step.
    """
    traced, shape = jax.make_jaxpr(function, return_shape=True)(t, state)
    jaxpr, outputs = traced.jaxpr, jax.tree.structure(shape)
    time, *states = jaxpr.invars
    level = {**dict.fromkeys(jaxpr.constvars, _CONSTANT), time: _TIMED, **dict.fromkeys(states, _STATEFUL)}
    groups: list[list[Any]] = [[], [], []]

    def stage_of(variables: Sequence[Any]) -> int:
        return max((level[v] for v in variables if isinstance(v, core.Var)), default=_CONSTANT)

    def equations() -> Iterator[Any]:
        for equation in jaxpr.eqns:
            inputs = equation.invars
            by_earlier = equation.primitive is core.primitives.div_p and stage_of(inputs[1:]) < stage_of(inputs)
            yield from _times_reciprocal(equation) if by_earlier and inputs[1].aval.dtype.kind == "f" else [equation]

    for equation in equations():
        stage = _STATEFUL if equation.effects else stage_of(equation.invars)
        level.update(dict.fromkeys(equation.outvars, stage))
        groups[stage].append(equation)

    def needed_after(stage: int) -> list[Any]:
        used = [v for group in groups[stage + 1 :] for equation in group for v in equation.invars] + list(jaxpr.outvars)
        return list(dict.fromkeys(v for v in used if isinstance(v, core.Var)))

    for equation in reversed(groups[_TIMED]):
        if any(v.aval.size > widest and v in needed_after(_TIMED) for v in equation.outvars):
            groups[_STATEFUL].insert(0, equation)
            level.update(dict.fromkeys(equation.outvars, _STATEFUL))

    def piece(stage: int, inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable:
        effects = jaxpr.effects if stage == _STATEFUL else core.no_effects
        part = core.Jaxpr([], inputs, outputs, groups[stage], effects, jaxpr.debug_info.with_unknown_names())
        return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))

    fixed, timed = ([v for v in needed_after(stage) if level[v] == stage] for stage in (_CONSTANT, _TIMED))
    constants = piece(_CONSTANT, jaxpr.constvars, fixed)(*traced.consts)
    early = piece(_TIMED, [*fixed, time], timed)
    late = piece(_STATEFUL, [*fixed, *timed, *states], jaxpr.outvars)
    read = set(needed_after(_TIMED))
    return (
        lambda t: early(*constants, t),
        lambda known, state: jax.tree.unflatten(outputs, late(*constants, *known, *jax.tree.leaves(state))),
        jax.tree.unflatten(jax.tree.structure(state), [variable in read for variable in states]),
    )


def _times_reciprocal(division: Any) -> list[Any]:
    """`a / b` as `a * (1 / b)`, so that the slow half, as of every `/ p.N`, leaves the loop."""
    a, b = division.invars
    traced = jax.make_jaxpr(lambda a, b: jax.lax.mul(a, jax.lax.integer_pow(b, -1)))(a.aval, b.aval)
    reciprocal, product = traced.jaxpr.eqns
    return [reciprocal.replace(invars=[b]), product.replace(invars=[a, *reciprocal.outvars], outvars=division.outvars)]
