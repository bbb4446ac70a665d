"""Using the wait for one compilation to begin the next ones.

A rehearsal is a later step of the work, run early on stand-in values. It goes as far as the first program that is not
yet compiled, which it leaves compiling, and is tried again once that is done. Its results, warnings and errors are
dropped: the real step will meet its own.
"""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from typing import Any, TypeAlias

from epijax._errors import hushed

Rehearsal: TypeAlias = Callable[[], object]

_queues: ContextVar[tuple[list[Rehearsal], ...]] = ContextVar("epijax_rehearsals", default=())
_rehearsing: ContextVar[bool] = ContextVar("epijax_rehearsing", default=False)


class _Interrupted(BaseException):
    """No `Exception`, so that the step cannot mistake it for an error of its own. It carries the awaited program."""


@contextlib.contextmanager
def meanwhile(*rehearsals: Rehearsal) -> Iterator[None]:
    """Run these in turn whenever the block would wait for a compilation; those of an inner block first."""
    token = _queues.set(([*rehearsals], *_queues.get()))
    try:
        yield
    finally:
        _queues.reset(token)


def end_of_rehearsal() -> None:
    """Mark where a step has met all its programs, and would go on to costly work."""
    if _rehearsing.get():
        raise RuntimeError("The rehearsal is over.")


def while_waiting_for(program: Future[Any]) -> None:
    if _rehearsing.get() and not program.done():
        raise _Interrupted(program)
    while not program.done() and (awaited := _rehearse_each(program)):
        wait([program, *awaited], return_when=FIRST_COMPLETED)


def _rehearse_each(program: Future[Any]) -> list[Future[Any]]:
    """Until `program` is done. Returns the programs that stopped some of them."""
    awaited = []
    for queue in _queues.get():
        for rehearsal in [*queue]:
            if program.done():
                return []
            if stopped_by := _rehearse(rehearsal):
                awaited.append(stopped_by)
            else:
                queue.remove(rehearsal)
    return awaited


def _rehearse(rehearsal: Rehearsal) -> Future[Any] | None:
    token = _rehearsing.set(True)
    try:
        with contextlib.suppress(Exception), hushed():
            rehearsal()
    except _Interrupted as interruption:
        return interruption.args[0]
    finally:
        _rehearsing.reset(token)
    return None
