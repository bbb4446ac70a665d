"""How a model names things: `y` and `p` read by attribute, and the keys of the dict that it returns."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias, cast

import jax
from jax.typing import ArrayLike

from epijax._errors import EpijaxError, UnknownName, nearest, unknown
from epijax._types import Scalar

Past: TypeAlias = Callable[[str, Scalar], jax.Array]
"""From a key and a number of days to its value that long ago."""


@jax.tree_util.register_pytree_node_class
class Names:
    """The type of a model's `y` and `p`, read as `p.beta` or `p["beta"]`. It reserves no name for itself."""

    def __init__(
        self, kind: str, values: Mapping[str, ArrayLike], reads: set[str] | None = None, past: Past | None = None
    ) -> None:
        self._kind, self._values, self._reads, self._past = kind, values, reads, past

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self._values:
            raise missing(self._kind, name, self._values)
        if self._reads is not None:
            self._reads.add(name)
        return cast(jax.Array, self._values[name])  # So it is whenever the model is traced.

    def __getattr__(self, name: str) -> jax.Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __repr__(self) -> str:
        return f"{self._kind}s({dict(self._values)})"

    def tree_flatten(self) -> tuple[tuple[ArrayLike, ...], tuple[str, tuple[str, ...]]]:
        if self._reads is not None:  # Whatever receives the whole may read any part.
            self._reads.update(self._values)
        return tuple(self._values.values()), (self._kind, tuple(self._values))

    @classmethod
    def tree_unflatten(cls, static: tuple[str, tuple[str, ...]], values: tuple[ArrayLike, ...]) -> "Names":
        return cls(static[0], dict(zip(static[1], values, strict=True)))


def past_of(y: Names) -> Past | None:
    """How a state looks back, if the integrator has kept its past."""
    return y._past


@contextmanager
def in_modellers_words() -> Iterator[None]:
    """Turn JAX's complaints about Python code in a model into advice."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise EpijaxError(
            "The model, or another of your functions, uses `if`, `min` or `max` on time, a compartment or a "
            "parameter. Use epijax.steps for a switch in time, epijax.threshold for one on the state, or jnp.where, "
            "jnp.minimum and jnp.maximum."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise EpijaxError(
            "The model, or another of your functions, hands a JAX value to NumPy, `math`, `int` or `float`. Use "
            "jax.numpy in their place."
        ) from error


def missing(kind: str, name: str, known: Collection[str]) -> UnknownName:
    if kind == "compartment":
        return unknown(kind, name, known, "A compartment exists once `initial` gives it a value.")
    if kind == "data column":
        return unknown(kind, name, known, "The likelihood reads it from `row`, so add it to the data.")
    guess = nearest(name, known)
    remedy = f"params has {guess!r}: is one of the two misspelt?" if guess else "Add it to params."
    return UnknownName(f"The parameter {name!r} is used but missing. {remedy} Given: {', '.join(known) or 'none'}.")


class Term(NamedTuple):
    """One key of a model's dict. A plain term has only a target and is not a flow."""

    source: str | None
    target: str | None
    is_flow: bool
    along: str | None = None
    """For a move within an array of several axes, the name or the number of one."""

    @property
    def is_move(self) -> bool:
        return self.source == self.target

    @property
    def key(self) -> str:
        if not self.is_flow:
            return str(self.target)
        return f"{self.source or ''} -> {self.target or ''}{f' along {self.along}' if self.along else ''}".strip()


def parse(key: object) -> Term:
    parts = [part.strip() for part in key.replace("→", "->").split("->")] if isinstance(key, str) else []
    if len(parts) not in (1, 2) or not any(parts):
        raise EpijaxError(f"Cannot read {key!r}. Write a flow as 'S -> I', '-> S' or 'S ->', and a plain term as 'x'.")
    if len(parts) == 1:
        return Term(None, parts[0], False)
    source, target = parts
    if source and target.startswith(f"{source} along "):
        return Term(source, source, True, target.removeprefix(f"{source} along ").strip())
    return Term(source or None, target or None, True)
