"""`compiled`: `jax.jit` with a shorter wait, for the functions that Python calls.

A program is looked for on disk before it is traced, and is otherwise compiled on another thread.
"""

import contextlib
import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend import core

from epijax import _cache
from epijax._digests import calls_out
from epijax._keys import digest_of_own_code, key_of
from epijax._rehearsals import while_waiting_for
from epijax._types import PyTree

T = TypeVar("T")
Options: TypeAlias = Mapping[str, bool | int | str]
Structure: TypeAlias = jax.tree_util.PyTreeDef
_Pending: TypeAlias = Future[jax.stages.Compiled | None]

# JAX 0.10's older CPU emitters compile large gradients about twice as fast. Later versions reject the option.
_USUAL: Options = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
# XLA would use vectors of 256 bits even where the processor has 512.
_WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
_IN_LANES: Options = {
    **_WIDE,
    # In a loop that is one kernel, LLVM cannot tell the arrays apart, and gives up on vectors once they are many.
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
    # Fast math would gain a tenth, but it drops NaNs even when it is told to honour them.
}
_MOST_PROGRAMS = 128
"""Of one function, in memory."""

with jax.core.eval_context():
    _NOT_TRACING = core.get_opaque_trace_state()


class Compiled:
    """A function of positional arguments, compiled for each structure and shape of them."""

    def __init__(self, function: Callable[..., PyTree], static_argnums: int | Sequence[int], options: Options) -> None:
        functools.update_wrapper(self, function)
        options = {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
        self._function, self._options = function, options
        self._static = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)
        self._jitted = jax.jit(function, static_argnums=self._static, compiler_options=dict(options))
        self._inner = jax.jit(function, static_argnums=self._static)  # Only an outermost call may have options.
        self._programs: OrderedDict[Hashable, _Pending] = OrderedDict()
        self._lock = threading.RLock()

    def __call__(self, *arguments: PyTree) -> Any:
        if core.get_opaque_trace_state() != _NOT_TRACING:
            return self._inner(*arguments)
        if not _on_one_processor():
            return self._jitted(*arguments)
        for from_disk in (True, False):
            pending = self._program(arguments, from_disk)
            while_waiting_for(pending)
            if program := pending.result():
                break
        assert program
        return program(*self._split(arguments)[1])

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        return self._jitted.lower(*arguments)

    def _split(self, arguments: Sequence[PyTree]) -> tuple[tuple[Hashable, ...], tuple[PyTree, ...]]:
        dynamic = tuple(value for i, value in enumerate(arguments) if i not in self._static)
        return tuple(arguments[i] for i in self._static), dynamic

    def _program(self, arguments: Sequence[PyTree], from_disk: bool) -> _Pending:
        static, dynamic = self._split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        signature = (static, structure, tuple(map(_type_of, leaves)), jax.enable_x64.value)
        with self._lock:
            pending = self._programs.pop(signature, None)
            if pending is None or (pending.done() and (pending.exception() or not pending.result())):
                name = self._name(static, dynamic)
                if from_disk and name and (stored := _cache.read(name)):
                    pending = _in_a_thread(partial(_load, stored, jax.tree.structure((dynamic, {}))))
                else:
                    traced = self._jitted.trace(*arguments)
                    pending = _in_a_thread(partial(_compile, traced.lower(), None if calls_out(traced.jaxpr) else name))
            self._programs[signature] = pending
            if len(self._programs) > _MOST_PROGRAMS:
                self._programs.popitem(last=False)
        return pending

    def _name(self, static: object, dynamic: PyTree) -> str | None:
        key = key_of((self._function, dict(self._options), static), dynamic) if _cache.folder() else None
        return key and f"{self._function.__name__}-{key}"


def _type_of(leaf: Any) -> Hashable:
    """`jax.typeof` and its hash are too slow for every array of a call that an optimiser makes thousands of times."""
    typed = leaf if hasattr(leaf, "dtype") else jax.typeof(leaf)
    return typed.shape, typed.dtype, getattr(typed, "weak_type", False)


def _on_one_processor() -> bool:
    """Several devices, an accelerator and JAX's debugging modes are left to `jax.jit` itself."""
    debugging = any(getattr(jax.config, f"jax_{mode}") for mode in ("disable_jit", "debug_nans", "debug_infs"))
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and not debugging


def _in_a_thread(work: Callable[[], jax.stages.Compiled | None]) -> _Pending:
    """XLA releases the GIL, so Python can go on meanwhile. A pool's threads would not survive a fork."""
    pending: _Pending = Future()

    def run() -> None:
        try:
            pending.set_result(work())
        except Exception as error:
            pending.set_exception(error)

    threading.Thread(target=run, name="epijax-compile", daemon=False).start()
    return pending


def _compile(lowered: jax.stages.Lowered, name: str | None) -> jax.stages.Compiled:
    if name is None:
        return lowered.compile()
    with _cache.bypassing_jaxs():
        program = lowered.compile()
    with contextlib.suppress(Exception):  # JAX cannot save every program.
        code, _, results = serialize_executable.serialize(program)
        _cache.write(name, (code, results))
    return program


def _load(stored: tuple[bytes, Structure], arguments: Structure) -> jax.stages.Compiled | None:
    """None if JAX refuses it. It is then compiled again, and replaced."""
    code, results = stored
    if b"lapack_" in code:
        _link_lapack()
    try:
        return serialize_executable.deserialize_and_load(code, arguments, results)
    except Exception:
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it first lowers a call to it. A loaded program that got there before would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def compiled(function: Callable[..., PyTree], static_argnums: int | Sequence[int] = ()) -> Compiled:
    return Compiled(function, static_argnums, _USUAL)


def compiled_lightly(function: Callable[..., PyTree], static_argnums: int | Sequence[int] = ()) -> Compiled:
    """For a large function that users wait for. It compiles in about three quarters of the time, and runs as fast."""
    return Compiled(function, static_argnums, {**_USUAL, "xla_backend_optimization_level": 1})


def compiled_roughly(function: Callable[..., PyTree], static_argnums: int | Sequence[int] = ()) -> Compiled:
    """For a function that runs so briefly that optimising it would take longer than it saves."""
    return Compiled(function, static_argnums, {**_USUAL, "xla_backend_optimization_level": 0})


def compiled_wide(function: Callable[..., PyTree], static_argnums: int | Sequence[int] = ()) -> Compiled:
    """For a batch of some dozens of runs."""
    return Compiled(function, static_argnums, _WIDE)


def compiled_in_lanes(function: Callable[..., PyTree], static_argnums: int | Sequence[int] = ()) -> Compiled:
    """For a large batch, whose every step is one vectorised loop."""
    return Compiled(function, static_argnums, _IN_LANES)


def kept(function: Callable[..., T]) -> Callable[..., T]:
    """For what is learnt by tracing, from hashable arguments. Of built-in models, it is kept on disk too."""

    @functools.lru_cache(maxsize=256)
    @functools.wraps(function)
    def recalled(*arguments: Hashable) -> T:
        key = key_of(own) if _cache.folder() and (own := digest_of_own_code((function, arguments))) else None
        if key is None:
            return function(*arguments)
        if (stored := _cache.read(name := f"{function.__name__}-{key}")) is None:
            _cache.write(name, stored := (function(*arguments),))
        return stored[0]

    return recalled
