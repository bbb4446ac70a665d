"""A name for a call that is the same in every process, and that changes with whatever its trace could.

Arrays count by their shapes. Code from this package and its libraries counts by name, beside their versions. A user's
code counts only through a digest of its trace: a class lists in `__digested__` the fields that its own `digest` covers.
Anything else, such as a user's own solver or distribution, leaves the call with no name, and it is traced each time.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
import uuid
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from epijax._digests import OPAQUE, digest_of_arrays, made_with
from epijax._types import PyTree

_LIBRARIES = ("diffrax", "equinox", "lineax", "numpyro", "optax", "optimistix")
_PLAIN = (bool, int, float, complex, str, bytes, type(None), slice, range, np.dtype)
_USERS_CODE, _NO_DIGEST = "<code>", "<no digest>"


class _Nameless(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class _Argument:
    position: int
    kind: str


def key_of(static: object, arguments: PyTree = ()) -> str | None:
    """Of a call with these `static` values, its function among them, and arrays like `arguments`."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = jax.tree.unflatten(structure, [_Argument(i, repr(jax.typeof(leaf))) for i, leaf in enumerate(leaves)])
    parts = _description((static, shapes))
    if parts is None or (_USERS_CODE in parts and _NO_DIGEST in parts):
        return None
    settings = {name: repr(value) for name, value in jax.config.values.items() if "cache" not in name}
    return _hashed((parts, sorted(settings.items()), os.environ.get("XLA_FLAGS"), _surroundings()))


def digest_of_own_code(static: object) -> str | None:
    """A digest that needs no trace. None if there is a user's code in it, which may read a global that changes."""
    parts = _description(static)
    return None if parts is None or _USERS_CODE in parts else _hashed(parts)


def _description(thing: object) -> list[str] | None:
    try:
        return [*_described(thing, digested=False)]
    except (_Nameless, RecursionError, ValueError):  # The last two are of closures that hold themselves, or nothing.
        return None


def _hashed(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def _surroundings() -> tuple[str, ...]:
    """A program runs only on a processor with the instructions that it was compiled for, and homes may be shared."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    versions = (importlib.metadata.version(name) for name in ("jaxlib", *_LIBRARIES) if name != "optax")
    return made_with(), sys.version, platform.machine(), processor, *versions


def _is_known(code: type | types.FunctionType) -> bool:
    package = str(code.__module__).partition(".")[0]
    if package not in ("epijax", *_LIBRARIES):
        return False
    # `functools.wraps` gives a user's wrapper the module of what it wraps.
    home = str(Path(sys.modules[package].__file__ or "").parent)
    return isinstance(code, type) or code.__code__.co_filename.startswith(home)


def _described(thing: Any, digested: bool) -> Iterator[str]:
    kind = type(thing)
    if kind in _PLAIN or isinstance(thing, np.dtype | np.generic | uuid.UUID):
        if kind is str and OPAQUE in thing:
            raise _Nameless
        yield "" if kind is uuid.UUID else repr(thing)  # An identity tells objects apart only within a process.
    elif isinstance(thing, np.ndarray | jax.Array) and thing.dtype != object:
        yield digest_of_arrays(thing)
    elif isinstance(thing, type | enum.Enum) and _is_known(thing if isinstance(thing, type) else kind):
        yield repr(thing)
    elif isinstance(thing, jax.tree_util.PyTreeDef):
        yield from _described(thing.unflatten(range(thing.num_leaves)), digested)
    elif (parts := _parts(thing)) is not None:
        yield f"{kind.__module__}.{kind.__qualname__}("
        for name, part in parts.items():
            yield _NO_DIGEST if name == "digest" and not part else name
            yield from _described(part, digested or name in getattr(kind, "__digested__", ()))
        yield ")"
    elif digested:
        yield _USERS_CODE
    else:
        raise _Nameless


def _parts(thing: Any) -> dict[str, Any] | None:
    """What a container, a function or an object is made of. None if its code is a user's."""
    kind = type(thing)
    if kind is types.FunctionType and _is_known(thing):
        code, cells = thing.__code__, [cell.cell_contents for cell in thing.__closure__ or ()]
        where = (thing.__module__, code.co_qualname, code.co_firstlineno, code.co_code)
        if "optax" in thing.__globals__:  # Few programs use it, and the others outlast its upgrades.
            cells.append(thing.__globals__["optax"].__version__)
        return {"code": where, "cells": cells, "defaults": (thing.__defaults__, thing.__kwdefaults__)}
    if kind is functools.partial:
        return {"function": thing.func, "arguments": thing.args, "keywords": thing.keywords}
    if kind is types.MethodType:
        return {"function": thing.__func__, "self": thing.__self__}
    if kind in (set, frozenset):
        return {"members": sorted(thing, key=repr)}
    if kind not in (tuple, list, dict, OrderedDict) and not _is_known(kind):
        return None
    if isinstance(thing, tuple | list):
        return {str(i): item for i, item in enumerate(thing)}
    if isinstance(thing, Mapping):
        return {"items": [*thing.items()]}
    if dataclasses.is_dataclass(thing):
        return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    return dict(sorted(vars(thing).items())) if hasattr(thing, "__dict__") else None
