"""Knowing a function by what it computes.

JAX keeps a compilation for each function object, and so misses a global or an array that has changed since. A digest of
the traced operations and their constants does not.
"""

import enum
import hashlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from jax.extend import core

from epijax._types import PyTree

OPAQUE = "<opaque>"
"""How a digest begins if the trace does not show all that is computed, as of a callback or a user's own derivative."""
_PLACEMENTS = ("UnspecifiedValue", "NamedSharding", "Mesh", "AbstractMesh")
"""Options of an operation that say where it runs, and not what it computes."""


def digest_of(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """Of `function`'s operations on arguments of these shapes. It is the same in every process that `made_with` is."""
    traced, shape = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)  # Never cached.
    parts = [*_described(traced), str(jax.tree.structure(shape)).encode()]
    return OPAQUE * (OPAQUE.encode() in parts) + _hashed(parts)


def calls_out(traced: core.ClosedJaxpr | core.Jaxpr) -> bool:
    """Whether it calls Python or a foreign function, whose address means nothing to another process."""
    return any(
        "callback" in equation.primitive.name
        or equation.primitive.name in ("debug_print", "ffi_call")
        or any(map(calls_out, core.jaxprs_in_params(equation.params)))
        for equation in traced.eqns
    )


def digest_of_arrays(arrays: PyTree) -> str:
    return _hashed([part for leaf in jax.tree.leaves(arrays) for part in _array(leaf)])


@cache
def made_with() -> str:
    """Python's and JAX's versions, and a digest of this package's source. Digests compare only where all agree."""
    source = _hashed([path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))])
    return f"Python {sys.version_info.major}.{sys.version_info.minor}, jax {jax.__version__}, epijax {source[:12]}"


@dataclass(frozen=True)
class Identified:
    """A function as a static argument of compiled code, which is compiled anew if its `digest` changes."""

    function: Callable[..., Any]
    digest: str
    __digested__: ClassVar = ("function",)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def _hashed(parts: list[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
        digest.update(b"|")
    return digest.hexdigest()


def _array(value: Any) -> list[bytes]:
    if isinstance(value, jax.core.Tracer):  # Its value is unknown, so it is like no other.
        return [OPAQUE.encode(), uuid.uuid4().bytes]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return [f"{array.dtype.char}{array.shape}".encode(), array.tobytes()]


def _described(thing: Any) -> Iterator[bytes]:
    """A traced program, or any option of one of its operations."""
    if isinstance(thing, core.ClosedJaxpr | core.Jaxpr):
        for constant in getattr(thing, "consts", ()):
            yield from _array(constant)
        yield from _operations(thing.jaxpr if isinstance(thing, core.ClosedJaxpr) else thing)
    elif isinstance(thing, tuple | list):
        for item in thing:
            yield from _described(item)
    elif isinstance(thing, bool | int | float | str | np.generic | np.dtype | enum.Enum | None):
        yield repr(thing).encode()
    elif type(thing).__module__.startswith("jax.") and isinstance(getattr(thing, "params", None), dict):
        yield from _described([type(thing).__name__, *sorted(thing.params.items())])  # An operation as an object.
    else:  # Its repr may hold an address.
        yield type(thing).__name__.encode()
        if type(thing).__name__ not in _PLACEMENTS and not _is_a_librarys_rule(thing):
            yield OPAQUE.encode()


def _is_a_librarys_rule(thing: Any) -> bool:
    """Whether it is a custom derivative that changes only with a version. `defjvps` wraps a user's in one of JAX's."""
    source = getattr(getattr(thing, "debug_info", None), "func_filename", None)
    return isinstance(source, str) and source.startswith(_homes()) and Path(source).stem != "custom_derivatives"


def _homes() -> tuple[str, ...]:
    loaded = (sys.modules.get(name) for name in ("jax", "numpyro", "epijax"))
    return tuple(f"{Path(module.__file__ or '').parent}{os.sep}" for module in loaded if module)


def _operations(jaxpr: core.Jaxpr) -> Iterator[bytes]:
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def named(variables: list[Any]) -> Iterator[bytes]:
        for variable in variables:
            if isinstance(variable, core.Literal):
                yield from _array(variable.val)
            else:
                yield b"%d" % numbers.setdefault(variable, len(numbers))

    for equation in jaxpr.eqns:
        yield equation.primitive.name.encode()
        yield from named([*equation.invars, *equation.outvars])
        yield from _described(sorted(equation.params.items()))
    yield from named(list(jaxpr.outvars))
