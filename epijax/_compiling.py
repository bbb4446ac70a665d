"""`jax.jit` for the functions that only Python calls, with options that shorten the wait for them."""

from collections.abc import Callable

import jax

# JAX 0.10's older CPU emitters compile large gradients about twice as fast. Later versions reject the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


def compiled(function: Callable[..., object], static_argnums: int | None = None) -> jax.stages.Wrapped:
    return jax.jit(function, static_argnums=static_argnums, compiler_options=_OPTIONS)


def compiled_roughly(function: Callable[..., object]) -> jax.stages.Wrapped:
    """For a function that runs so briefly that optimising it would take longer than it saves."""
    return jax.jit(function, compiler_options={**_OPTIONS, "xla_backend_optimization_level": 0})
