"""Shortening the wait for compilation: options for the functions that only Python calls, and a sound disk cache."""

import sys
from collections.abc import Callable
from pathlib import Path

import jax

# JAX 0.10's older CPU emitters compile large gradients about twice as fast. Later versions reject the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


def compiled(function: Callable[..., object], static_argnums: int | None = None) -> jax.stages.Wrapped:
    return jax.jit(function, static_argnums=static_argnums, compiler_options=_OPTIONS)


def compiled_roughly(function: Callable[..., object]) -> jax.stages.Wrapped:
    """For a function that runs so briefly that optimising it would take longer than it saves."""
    return jax.jit(function, compiler_options={**_OPTIONS, "xla_backend_optimization_level": 0})


def compiled_wide(function: Callable[..., object], static_argnums: int) -> jax.stages.Wrapped:
    """For a large batch. XLA would use vectors of 256 bits even where the processor has 512."""
    return jax.jit(function, static_argnums=static_argnums, compiler_options={"xla_cpu_prefer_vector_width": 512})


def heal_the_cache() -> None:
    """Have JAX drop an entry of the disk cache that it cannot read. It would keep it, and warn on every later run.

    JAX has no public way, so this wraps its reader, and does nothing if that has moved.
    """
    cache = sys.modules.get("jax._src.compilation_cache")
    read = getattr(cache, "get_executable_and_time", None)
    if cache is None or read is None:
        return

    def read_or_drop(key: str, *arguments: object, **keywords: object) -> object:
        try:
            return read(key, *arguments, **keywords)
        except Exception:
            entry = Path(jax.config.values["jax_compilation_cache_dir"] or "") / f"{key}-cache"
            if not entry.is_file():
                raise
            entry.unlink(missing_ok=True)
            return None, None

    vars(cache)["get_executable_and_time"] = read_or_drop
