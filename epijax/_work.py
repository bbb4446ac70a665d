"""Running long work: the room for it, threads over compiled functions, and a progress bar."""

import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from epijax._errors import EpijaxError

Item = TypeVar("Item")
T = TypeVar("T")
_QUIET_SECONDS = 1.0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_memory(numbers: int, what: str, remedy: str) -> None:
    """Refuse to hold more float64 `numbers` than the machine's memory can."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
    if 8 * numbers > memory:
        raise EpijaxError(
            f"{what} would take {8 * numbers / 1e9:,.0f} GB, and the limit is this machine's {memory / 1e9:,.0f} GB of "
            f"memory. {remedy}"
        )


def in_threads(work: Callable[[Item], T], items: Iterable[Item], threads: int | None = None) -> Iterator[T]:
    """`map` on every core, in order. Compiled JAX code releases the GIL, so threads share one compilation.

    Few items are in flight at once, which bounds memory and lets Ctrl-C end the run promptly.
    """
    threads = threads or cores()
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[T]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield `advance(amount)`. With `show=None` the bar appears in a terminal or notebook once work proves long."""
    due = time.monotonic() + (0 if show else _QUIET_SECONDS)
    wanted = (sys.stderr.isatty() or "ipykernel" in sys.modules) if show is None else show
    done, bar = 0, None

    def advance(amount: int) -> None:
        nonlocal done, bar
        done += amount
        if wanted and bar is None and time.monotonic() >= due:
            from rich.console import Console
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=not show))
            bar.add_task(label, total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield advance
