"""`default_forecast`: the analyst's whole job, from a file of counts to a report."""

import dataclasses
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Unpack

import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax._files import PathLike, staged
from epijax._types import Date, Levels
from epijax.analysis.backtest import Backtest
from epijax.data.reader import Source
from epijax.inference.posterior import Posterior
from epijax.jobs.outputs import Origin
from epijax.jobs.request import ORIGINS, OwnScenarios, Request
from epijax.jobs.task import tasks_of
from epijax.report.contents import Contents
from epijax.report.notebook import as_briefing
from epijax.scenarios.forecast import Forecast
from epijax.surveillance.inputs import Options, read_counts
from epijax.surveillance.verdict import Level, judge


@dataclasses.dataclass(frozen=True)
class DefaultForecast:
    """The result of `default_forecast`.

    Attributes:
        trust: the report's verdict: "good", "care" or "bad".
        verdict: the same in words, with its reasons.
        posterior: the default model's draws.
        forecast: the scenarios "current", "optimistic" and "pessimistic"; or "current" and those that were given.
        backtest: how past forecasts did; None if there are none to score.
        files: what was written.
        weekly: the current scenario's new counts in each coming week, as in `weekly.csv`.
    """

    trust: Level
    verdict: str
    posterior: Posterior = dataclasses.field(repr=False)
    forecast: Forecast = dataclasses.field(repr=False)
    backtest: Backtest | None = dataclasses.field(repr=False)
    files: tuple[Path, ...] = ()
    weekly: pd.DataFrame = dataclasses.field(repr=False, default_factory=pd.DataFrame)

    def _repr_html_(self) -> str | None:
        return as_briefing(Contents(self.posterior, self.forecast, self.backtest, [], None))


def default_forecast(
    source: Source,
    population: float | None = None,
    *,
    out: PathLike | None = None,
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
    log: Callable[[str], object] | None = None,
    **options: Unpack[Options],
) -> DefaultForecast:
    """All that `epijax forecast` does: learn from the file, sample the default model, and project scenarios.

    The draws are from the Laplace approximation, or from NUTS where that does not suit. If neither converges, an
    `EpijaxWarning` says so.

    Args:
        source: a file, several, or a frame, as for `read`.
        population: by default, the one that `read` finds.
        out: a folder for `report.html`, `forecast.csv`, `weekly.csv`, `posterior.nc` and `summary.json`, which are
            written together or not at all. Without it, nothing is written.
        days: how far to look ahead, up to two years.
        backtest: the past weeks to forecast from, on whose scores the verdict rests.
        scenarios: in place of "optimistic" and "pessimistic": names and factors on transmission, which come in over a
            week, as in `{"masks": 0.8}`; or names and changes of "beta"; or the path of a table, as for sweeps.
        level: weekly counts whose chance of being passed the report gives: `500` for the first measure,
            `{"admissions": 500}`, `"10/100k"` for a rate, or a list.
        lang: the report's language: "en", "pt" or "es".
        hubverse: also write weekly quantiles and samples to `hubverse.csv`.
        hub: a hub's `tasks.json`, to write `hubverse.csv` as it demands.
        hub_target: which of its targets, if it has several of new counts.
        hub_round: the round's date; by default the one that follows the data.
        log: such as `print`, to be told of each step and of the notes on the data.
        options: the keywords of `read`, such as `place` and `until`, and those of `default_problem`.
    """
    request, say = Request.checked(locals()), log or (lambda _: None)
    if isinstance(place := options.pop("place", None), list | tuple | set):
        raise EpijaxError("default_forecast takes one place. For several, use forecast_places.")
    counts = read_counts(source, [place], options, [*inspect.signature(default_forecast).parameters][1:-1] + ["place"])
    request.note_old_files(out, say)
    # The folder comes first, so that one that cannot be written is found before the work.
    with nullcontext() if out is None else staged(Path(out)) as stage:
        _, task = next(
            tasks_of(counts, lambda own: own.attrs["population"] if population is None else population, request, say)
        )
        if isinstance(task, EpijaxError):
            raise task
        for note in task.notes:
            say(f"Note: {note}")
        posterior = task.sample(say)
        projected = task.project(posterior)
        if stage:
            say(f"{posterior.verdict} Writing the report...")
            command = request.command(counts, [place], population, out)
            trust = task.write(stage.folder, posterior, projected, Origin(command, counts.checksums))
        else:
            trust = judge(posterior, task.record, projected)
    if not posterior.converged:
        warn(posterior.verdict)
    verdict, files = " ".join([trust.heading, *trust.reasons]), tuple(stage.moved) if stage else ()
    return DefaultForecast(trust.level, verdict, posterior, projected, task.record, files, task.weekly(projected))
