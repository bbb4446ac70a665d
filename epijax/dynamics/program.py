"""A traced function as a flat list of operations, any part of which can be run again."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.extend import core

from epijax._types import PyTree

Node: TypeAlias = int
"""A value in a program."""


class Operation(NamedTuple):
    equation: core.JaxprEqn
    inputs: list[Node]
    outputs: list[Node]
    scope: str
    """The `jax.named_scope`s that it was traced in."""

    @property
    def name(self) -> str:
        return self.equation.primitive.name


Adjust: TypeAlias = Callable[[int, list[jax.Array]], list[jax.Array]]
"""From an operation's position and its inputs to the inputs that it is to have."""


class Program:
    """`function(*arguments)` traced, with its branches and inner `jit`s opened, as those of `jnp.where` and `%`."""

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        traced, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._numbers, self._debug_info = count(), traced.jaxpr.debug_info.with_unknown_names()
        self.operations: list[Operation] = []
        self.constants: dict[Node, Any] = {}
        inputs = [next(self._numbers) for _ in traced.jaxpr.invars]
        self.arguments: PyTree = jax.tree.unflatten(jax.tree.structure(arguments), inputs)
        self.result: PyTree = jax.tree.unflatten(jax.tree.structure(shape), self._add(traced, inputs, ""))

    def _add(self, traced: core.ClosedJaxpr | core.Jaxpr, inputs: list[Node], scope: str) -> list[Node]:
        traced = traced if isinstance(traced, core.ClosedJaxpr) else core.ClosedJaxpr(traced, [])
        nodes = dict(zip(traced.jaxpr.invars, inputs, strict=True))
        nodes.update(zip(traced.jaxpr.constvars, map(self._constant, traced.consts), strict=True))

        def found(variables: Iterable[core.Var | core.Literal]) -> list[Node]:
            return [self._constant(v.val) if isinstance(v, core.Literal) else nodes[v] for v in variables]

        for equation in traced.jaxpr.eqns:
            within = f"{scope}/{equation.source_info.name_stack}"
            if equation.primitive.name in ("jit", "checkpoint", "remat2"):
                outputs = self._add(equation.params["jaxpr"], found(equation.invars), within)
            elif equation.primitive.name == "cond":
                outputs = self._add_branches(equation, found(equation.invars), within)
            else:
                outputs = [next(self._numbers) for _ in equation.outvars]
                self.operations.append(Operation(equation, found(equation.invars), outputs, within))
            nodes.update(zip(equation.outvars, outputs, strict=True))
        return found(traced.jaxpr.outvars)

    def _add_branches(self, equation: core.JaxprEqn, inputs: list[Node], scope: str) -> list[Node]:
        """As `vmap` does with a `cond`: run every branch, and select."""
        which, *operands = inputs
        results = zip(*(self._add(branch, operands, scope) for branch in equation.params["branches"]), strict=True)
        outputs = []
        for variable, cases in zip(equation.outvars, results, strict=True):
            select = jax.make_jaxpr(jax.lax.select_n)(equation.invars[0].aval, *[variable.aval] * len(cases))
            outputs += self._add(select, [which, *cases], scope)
        return outputs

    def _constant(self, value: Any) -> Node:
        node = next(self._numbers)
        self.constants[node] = value
        return node

    def needed_for(self, wanted: PyTree) -> list[int]:
        """The positions of the operations that the nodes in `wanted` depend on, in order."""
        open_, needed = set(jax.tree.leaves(wanted)), []
        for position in reversed(range(len(self.operations))):
            if open_.intersection(self.operations[position].outputs):
                open_.update(self.operations[position].inputs)
                needed.append(position)
        return needed[::-1]

    def run(self, wanted: PyTree, arguments: Sequence[PyTree], adjust: Adjust | None = None) -> PyTree:
        """`wanted` with each node replaced by its value. Arguments on which none depends may be left off the end."""
        values = dict(self.constants)
        values.update(zip(jax.tree.leaves(self.arguments), jax.tree.leaves(tuple(arguments)), strict=False))
        for position in self.needed_for(wanted):
            operation = self.operations[position]
            inputs = [values[node] for node in operation.inputs]
            outputs = self._apply(operation.equation, adjust(position, inputs) if adjust else inputs)
            values.update(zip(operation.outputs, outputs, strict=True))
        return jax.tree.map(values.__getitem__, wanted)

    def _apply(self, equation: core.JaxprEqn, inputs: list[jax.Array]) -> Sequence[jax.Array | None]:
        if not any(core.jaxprs_in_params(equation.params)):
            outputs = equation.primitive.bind(*inputs, **equation.params)
            return outputs if equation.primitive.multiple_results else [outputs]
        # Only JAX's own interpreter knows how to call an operation that holds a program.
        given: Mapping[Any, jax.Array] = {
            variable: value
            for variable, value in zip(equation.invars, inputs, strict=True)
            if not isinstance(variable, core.Literal)
        }
        kept = [variable for variable in equation.outvars if not isinstance(variable, core.DropVar)]
        alone = core.Jaxpr([], list(given), kept, [equation], equation.effects, self._debug_info)
        results = iter(core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*given.values()))
        return [None if isinstance(variable, core.DropVar) else next(results) for variable in equation.outvars]
