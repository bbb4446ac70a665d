"""JAX settings, made without importing JAX so that `import epijax` stays instant. The user's own settings win."""

import gc
import os
import sys
from collections.abc import Callable
from pathlib import Path

_EXTRA = "--xla_backend_extra_options="
_LOOP = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_option(flags: str) -> str:
    """Add the option that compiles a time loop into one CPU kernel, about nine times faster to differentiate."""
    if flags.strip() and not flags.lstrip().startswith("-"):  # XLA then reads the flags from a file of that name.
        try:
            flags = " ".join(Path(flags).read_text(encoding="utf-8").split("\n")).strip()
        except (OSError, UnicodeError):
            return flags
    if _LOOP in flags:
        return flags
    option = f"{_EXTRA}{_LOOP}=1000000000"
    return flags.replace(_EXTRA, f"{option},", 1) if _EXTRA in flags else f"{flags} {option}".strip()


def _default(name: str, value: bool | int | str) -> None:
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)


def own_cache_folder() -> str | None:
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = os.environ.get("EPIJAX_CACHE", str(home / "epijax" / "compiled"))
        if folder:
            os.makedirs(folder, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def without_collecting(load: Callable[[str], object]) -> Callable[[str], object]:
    """Importing JAX and the rest makes many objects and no garbage. Searching them takes a sixth of its time."""

    def loaded(name: str) -> object:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return load(name)
        finally:
            if collecting:
                gc.enable()

    return loaded


def configure() -> None:
    os.environ["XLA_FLAGS"] = with_loop_option(os.environ.get("XLA_FLAGS", ""))
    # A process that only hands work to others on the same GPU must not take three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    _default("jax_enable_x64", True)
    chosen = "jax" in sys.modules and sys.modules["jax"].config.jax_compilation_cache_dir
    if not chosen and "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := own_cache_folder()):
        _default("jax_compilation_cache_dir", folder)
        _default("jax_persistent_cache_min_compile_time_secs", 0)
