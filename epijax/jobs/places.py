"""`forecast_places`: the analyst's job for many places, each in a folder of its own that a later run can take up."""

import hashlib
import inspect
import json
import re
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Unpack

import pandas as pd

from epijax._digests import made_with
from epijax._errors import EpijaxError, warn
from epijax._files import UNFINISHED, PathLike, local_path, staged, write_text
from epijax._language import tr
from epijax._types import Date, Levels
from epijax.data.options import listed, several
from epijax.data.reader import Source
from epijax.data.words import key
from epijax.dynamics.labels import as_date
from epijax.jobs.gathering import gather
from epijax.jobs.outputs import Origin
from epijax.jobs.request import ORIGINS, OwnScenarios, Request
from epijax.jobs.task import Say, Task, tasks_of
from epijax.surveillance.inputs import Counts, SharedOptions, read_counts
from epijax.surveillance.plan import UNCOUNTED

if TYPE_CHECKING:
    from distributed import Client

_MARK = "finished.txt"
"""Holds the digest of all that a place's files were made from."""
_ONE_AT_A_TIME = threading.Lock()
"""A Dask worker may have several threads, but Matplotlib's settings belong to the whole process."""


class _Work(NamedTuple):
    task: Task
    folder: str
    origin: Origin

    @property
    def digest(self) -> str:
        task = self.task
        asked = repr([task.title, task.request, task.scenarios, task.entry])
        parts = [task.recipe, asked, task.record and task.record.scores.to_csv(), self.origin.sha256, made_with()]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()

    def is_done(self, out: Path) -> bool:
        folder = out / self.folder
        try:
            digest, *names = (folder / _MARK).read_text(encoding="utf-8").split()
        except (OSError, ValueError):
            return False
        return digest == self.digest and all((folder / name).is_file() for name in names)


def forecast_places(
    source: Source,
    places: Iterable[str | int] | None = None,
    *,
    out: PathLike,
    days: int = 28,
    seed: int = 0,
    backtest: int = ORIGINS,
    scenarios: OwnScenarios = None,
    level: Levels = None,
    lang: str = "en",
    hubverse: bool = False,
    hub: PathLike | None = None,
    hub_target: str | None = None,
    hub_round: Date | None = None,
    client: "Client | None" = None,
    log: Callable[[str], object] | None = None,
    **options: Unpack[SharedOptions],
) -> pd.DataFrame:
    """`default_forecast` for several places of a file, or for all. Each gets the forecast that it would alone.

    Returns each place's `trust`, `verdict` and `folder` under `out`. A place that fails has no folder, and its verdict
    says why; an `EpijaxWarning` names those. Places that an earlier run into `out` finished from the same data and
    options are not done again.

    Args:
        out: a folder for each place's files, and for the overview, the tables and `summary.json` of them all.
        client: a Dask client, to spread the places over its workers. They need not see `out`.
        options: the keywords of `read_places`, such as `populations`, and those of `default_problem`.
    """
    request, say = Request.checked(locals()), log or (lambda _: None)
    queries = None if places is None else several(places)
    counts = read_counts(source, queries, options, [*inspect.signature(forecast_places).parameters][1:-1])
    folder, failed = local_path(out), {name: str(error) for name, error in counts.company.failed.items()}
    request.note_old_files(out, say)
    for left in folder.glob(f"{UNFINISHED}*"):  # By a run that was killed.
        shutil.rmtree(left, ignore_errors=True)
    with staged(folder) as stage:
        works = _works(counts, request, out, failed, say)
        waiting = [work for work in works.values() if not work.is_done(folder)]
        if len(waiting) < len(works):
            say(f"{len(works) - len(waiting):,} places are done already.")
        for number, (name, made) in enumerate(_each(waiting, client), start=1):
            if isinstance(made, str):
                failed[name] = made
                del works[name]
            else:
                _keep(works[name], made, folder)
            say(f"{number:,} of {len(waiting):,}: {name}{' failed' * isinstance(made, str)}")
        for name, reason in failed.items():
            say(f"{name} was not forecast. {reason}")
        if not works:
            raise EpijaxError("No place could be forecast. For {}: {}".format(*next(iter(failed.items()))))
        done = {work.folder: work.task for work in works.values()}
        table = gather(done, failed, folder, stage.folder, request.command(counts, queries, None, out))
    if failed:
        warn(f"Not forecast: {listed(failed, 12, '; ')}. The report and summary.json say why.")
    return table


def _refuse_the_past(task: Task, last: pd.Timestamp) -> None:
    """The overview compares outlooks, and a report of what would have been has none."""
    for name, changes in task.scenarios.items():
        for start in (change.start for change in changes):
            if start < 0 if isinstance(start, Real) else as_date("A change's start", start) < last:
                raise EpijaxError(
                    f"The scenario {name!r} starts before the last data of {task.place}. To ask what would have "
                    "been, forecast one place at a time."
                )


def _works(counts: Counts, request: Request, out: PathLike, failed: dict[str, str], say: Say) -> dict[str, _Work]:
    """For the places that have enough data. The others are added to `failed`."""
    frames = [history.frame for history in counts.company.wanted.values()]
    if uncounted := [frame for frame in frames if frame.attrs["population"] is None]:
        note = tr(
            "No population is known, so immunity never slows an epidemic here. Give --populations (populations=)."
        )
        say(f"Note: for {len(uncounted):,} places: {note}")
        for frame in uncounted:
            frame.attrs["notes"].append(note)
    works = {}
    for name, task in tasks_of(counts, lambda frame: frame.attrs["population"] or UNCOUNTED, request, say):
        if isinstance(task, EpijaxError):
            failed[name] = task.args[0]
            continue
        _refuse_the_past(task, counts.company.wanted[name].frame.index[-1])
        population = None if counts.company.wanted[name].frame.attrs["population"] else UNCOUNTED
        folder = _folder_of(task.place)
        command = request.command(counts, [name or None], population, Path(out, folder))
        works[task.place] = _Work(task, folder, Origin(command, counts.checksums))
    return works


def _folder_of(place: str) -> str:
    """A name that is safe on any file system, and this place's alone."""
    plain = re.sub("[^a-z0-9]", "", key(place))[:40] or "place"
    return f"places/{plain}-{hashlib.sha256(place.encode()).hexdigest()[:6]}"


def _each(works: list[_Work], client: "Client | None") -> Iterator[tuple[str, dict[str, bytes] | str]]:
    if client is None:
        return map(_files_of, works)
    from epijax.sweeps.cluster import OnCluster

    return OnCluster(client).each(_files_of, ((work,) for work in works))


def _files_of(work: _Work) -> tuple[str, dict[str, bytes] | str]:
    """The place, and its files by name or why there are none."""
    task = work.task
    try:
        with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as scratch:
            posterior = task.sample(lambda _: None)
            task.write(Path(scratch), posterior, task.project(posterior), work.origin)
            return task.place, {file.name: file.read_bytes() for file in Path(scratch).iterdir()}
    except Exception as error:  # Whatever it is, the other places are still wanted.
        return task.place, str(error) if isinstance(error, EpijaxError) else f"An unexpected error: {error!r}"


def _keep(work: _Work, files: dict[str, bytes], out: Path) -> None:
    folder = out / work.folder
    with staged(folder) as stage:
        (folder / _MARK).unlink(missing_ok=True)
        for name, content in files.items():
            (stage.folder / name).write_bytes(content)
    write_text(folder / _MARK, "\n".join([work.digest, *sorted(files), ""]))
