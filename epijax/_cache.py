"""The folder of compiled programs: ours, found by `_keys.py` without tracing, and JAX's own, found by their code.

It is kept within a size, and an entry that cannot be read is dropped and made again.
"""

import contextlib
import gzip
import os
import pickle
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from epijax._backend import own_cache_folder
from epijax._errors import EpijaxError
from epijax._files import replacing

_MEGABYTES = 1000
_TRIMMED_TO, _TRIM_AFTER = 0.9, 0.05
"""As shares of the limit: what a trim leaves, and what a process may write between two."""
_OURS, _JAXS = re.compile(r".*-[0-9a-f]{64}\.program"), re.compile(r".*-[0-9a-f]{64}-cache")


class _State(threading.local):
    bypassing = False


_thread = _State()
_written = float("inf")
"""Bytes since the last trim. The first write of a process always trims."""
_watching = False


def folder() -> Path | None:
    """None if there is no cache, or none on a local disk."""
    settings = jax.config.values
    name = settings["jax_compilation_cache_dir"]
    usable = _watching and name and settings["jax_enable_compilation_cache"] and "://" not in str(name)
    return Path(name) if usable else None


def read(name: str) -> Any:
    """What was written under `name`; None if nothing was, or the file is damaged or another entry's."""
    if (place := folder()) is None:
        return None
    entry = place / f"{name}.program"
    try:
        written_as, found = pickle.loads(gzip.decompress(entry.read_bytes()))  # gzip checks the sum.
    except Exception:
        return None
    _mark_used(entry)
    return found if written_as == name else None


def write(name: str, value: object) -> None:
    """A full or a read-only disk costs only time, and so is passed over."""
    if (place := folder()) is None:
        return
    packed = gzip.compress(pickle.dumps((name, value)), compresslevel=1)
    with contextlib.suppress(EpijaxError), replacing(place / f"{name}.program") as scratch:
        scratch.write_bytes(packed)
    _count(len(packed))


@contextlib.contextmanager
def bypassing_jaxs() -> Iterator[None]:
    """Compile afresh. A program that JAX has read from disk can be saved again, but the copy does not run."""
    _thread.bypassing = True
    try:
        yield
    finally:
        _thread.bypassing = False


def watch_jaxs() -> None:
    """Take charge of JAX's entries. By itself it would keep them all, and warn of a damaged one on every run.

    JAX has no public way, so this wraps its reader and writer. If those have moved, only its own cache is used.
    """
    global _watching
    cache = sys.modules.get("jax._src.compilation_cache")
    get, put = (getattr(cache, f"{verb}_executable_and_time", None) for verb in ("get", "put"))
    if cache is None or get is None or put is None:
        return

    def entry_of(key: str) -> Path:
        return Path(jax.config.values["jax_compilation_cache_dir"] or "") / f"{key}-cache"

    def get_or_drop(key: str, *arguments: object, **keywords: object) -> object:
        if _thread.bypassing:
            return None, None
        try:
            found = get(key, *arguments, **keywords)
        except Exception:
            if not entry_of(key).is_file():
                raise
            entry_of(key).unlink(missing_ok=True)
            return None, None
        _mark_used(entry_of(key))
        return found

    def put_and_count(key: str, *arguments: object, **keywords: object) -> None:
        if not _thread.bypassing:
            put(key, *arguments, **keywords)
            with contextlib.suppress(OSError):
                _count(entry_of(key).stat().st_size)

    vars(cache).update(get_executable_and_time=get_or_drop, put_executable_and_time=put_and_count)
    _watching = True


def _mark_used(entry: Path) -> None:
    with contextlib.suppress(OSError):
        os.utime(entry)


def _limit() -> float:
    try:
        return 1e6 * float(os.environ.get("EPIJAX_CACHE_MB", _MEGABYTES))
    except ValueError:
        return 1e6 * _MEGABYTES


def _count(size: int) -> None:
    global _written
    _written += size
    if _written > _TRIM_AFTER * _limit() and (place := folder()):
        _written = 0
        with contextlib.suppress(OSError):
            _trim(place, _TRIMMED_TO * _limit())


def _trim(place: Path, room: float) -> None:
    """Drop the entries that were used longest ago. In a folder that the user gave to JAX, JAX's own are left."""
    patterns = (_OURS, _JAXS) if str(place) == own_cache_folder() else (_OURS,)
    entries = []
    for entry in place.iterdir():
        if any(pattern.fullmatch(entry.name) for pattern in patterns):
            with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
                entries.append((entry.stat(), entry))
    for stat, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        room -= stat.st_size
        if room < 0:
            entry.unlink(missing_ok=True)
