"""The one exception and the one warning that epijax raises for things a user can put right."""

import difflib
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from types import FrameType

_PACKAGE = os.path.dirname(__file__)
_hushed = ContextVar("epijax_hushed", default=False)


class EpijaxError(ValueError):
    """A mistake in a model, its parameters, its data or an option. The message names the remedy."""


class UnknownName(EpijaxError, AttributeError, KeyError):
    """A name that does not exist, raised as what `getattr` and `[]` are each expected to raise."""

    __str__ = ValueError.__str__


class EpijaxWarning(UserWarning):
    """A result that was returned but should not be trusted as it stands."""


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """The valid name that `name` most likely is a misspelling of, if any."""
    by_fold = {str(candidate).casefold(): str(candidate) for candidate in valid}
    close = difflib.get_close_matches(str(name).casefold(), by_fold, n=1, cutoff=0.6)
    return by_fold[close[0]] if close else None


def unknown(kind: str, name: str, valid: Iterable[str], remedy: str = "") -> UnknownName:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = [str(candidate) for candidate in valid]
    parts = [f"There is no {kind} {name!r}."]
    if guess := nearest(name, names):
        parts.append(f"Did you mean {guess!r}?")
    if names:
        parts.append(f"Known: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}.")
    return UnknownName(" ".join([*parts, remedy]).strip())


@contextmanager
def hushed() -> Iterator[None]:
    """Drop this thread's warnings. `warnings.catch_warnings` would drop those of every thread."""
    token = _hushed.set(True)
    try:
        yield
    finally:
        _hushed.reset(token)


def warn(message: str) -> None:
    """Issue an `EpijaxWarning` that points at the user's own line."""
    if _hushed.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpijaxWarning, stacklevel=level)


def positive(name: str, value: object) -> float:
    """`value` as a number, an int if it is whole; or the error that says it must be above zero."""
    if isinstance(value, Real) and 0 < float(value) < math.inf:
        return float(value) if float(value) % 1 else int(float(value))
    raise EpijaxError(f"{name} must be a number above zero, not {value!r}.")


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, or the error that says it must be a whole number of at least `least`."""
    try:
        if int(value) == value and value >= least:  # type: ignore[call-overload, operator]
            return int(value)  # type: ignore[call-overload]
    except (TypeError, ValueError, OverflowError):
        pass
    raise EpijaxError(f"{name} must be a whole number, {least} or more, not {value!r}.")
