"""Solving a sweep's chunks on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING

from epijax._errors import EpijaxError
from epijax._types import Batch
from epijax.sweeps.plan import Outcome, Plan

if TYPE_CHECKING:
    from distributed import Client, Future


@lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Plan:
    """One plan, and so one compilation, for each worker."""
    import cloudpickle

    return cloudpickle.loads(packed)


def _solve(packed: bytes, index: int, scenarios: Batch) -> tuple[int, Outcome]:
    return index, _unpacked(packed).solve(scenarios)


def on_cluster(
    client: "Client", plan: Plan, chunks: Iterable[int], inputs: Callable[[int], Batch]
) -> Iterator[tuple[int, Outcome]]:
    """Each chunk's index and result, as they finish.

    A task carries all that it needs, so the scheduler can give it to another worker if its own is lost.
    """
    if not hasattr(client, "submit"):
        raise EpijaxError("client must be a dask.distributed.Client, such as Client('tcp://scheduler:8786').")
    import cloudpickle
    from distributed import as_completed

    packed, waiting, running = cloudpickle.dumps(plan), iter(chunks), as_completed()
    unfinished: set[Future] = set()
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - len(unfinished)
            for index in islice(waiting, max(room, 0)):
                future = client.submit(_solve, packed, index, inputs(index), pure=False)
                unfinished.add(future)
                running.add(future)
            if not unfinished:
                return
            future = next(running)
            unfinished.remove(future)
            yield future.result()
    finally:
        if unfinished:
            client.cancel(list(unfinished))
