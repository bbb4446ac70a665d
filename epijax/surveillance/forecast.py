"""`default_forecast`: the analyst's whole job, from a file of counts to a report."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Unpack, cast

from epijax._errors import EpijaxError, unknown, warn, whole
from epijax._files import PathLike, staged, write_text
from epijax.analysis.backtest import Backtest, backtest as run_backtest
from epijax.data.export import to_csv
from epijax.data.reader import ReadOptions, Source
from epijax.inference.about import Settings
from epijax.inference.posterior import Posterior
from epijax.inference.sample import sample_quietly
from epijax.problem.problem import Problem
from epijax.scenarios.changes import Change
from epijax.scenarios.forecast import Forecast, forecast
from epijax.surveillance.default import ModelOptions, default_problem
from epijax.surveillance.inputs import read_counts
from epijax.surveillance.outputs import write_run
from epijax.surveillance.verdict import Level, judge

_SCENARIOS = {"optimistic": Change("beta", 0.5, over=7), "pessimistic": Change("beta", 1.5, over=7)}
_FIRST_TRY = Settings(seed=0, chains=4, warmup=500, draws=1000, target_accept=0.9)
_SECOND_TRY = Settings(seed=0, chains=4, warmup=1000, draws=2000, target_accept=0.98)
_MOST_DAYS = 730
_FORECAST_DRAWS, _HUB_SAMPLES = 2000, 100


class Options(ReadOptions, ModelOptions, total=False):
    """The keywords that are passed on."""


@dataclasses.dataclass(frozen=True)
class DefaultForecast:
    """The result of `default_forecast`.

    Attributes:
        trust: the report's verdict: "good", "care" or "bad".
        verdict: the same in words, with its reasons.
        posterior: the default model's draws.
        forecast: the scenarios "current", "optimistic" and "pessimistic".
        backtest: how past forecasts did, if that was asked for.
        files: what was written.
    """

    trust: Level
    verdict: str
    posterior: Posterior = dataclasses.field(repr=False)
    forecast: Forecast = dataclasses.field(repr=False)
    backtest: Backtest | None = dataclasses.field(repr=False)
    files: tuple[Path, ...] = ()


def default_forecast(
    source: Source,
    population: float | None = None,
    *,
    out: PathLike | None = None,
    days: int = 28,
    seed: int = 0,
    backtest: int = 0,
    hubverse: bool = False,
    log: Callable[[str], object] | None = None,
    **options: Unpack[Options],
) -> DefaultForecast:
    """All that `epijax forecast` does: read the counts, sample the default model, and project three scenarios.

    Chains that do not converge are run once more, longer. If those fail too, an `EpijaxWarning` says so.

    Args:
        source: a file, several, or a frame, as for `read`.
        population: by default, the one that `read` finds.
        out: a folder for `report.html`, `forecast.csv`, `posterior.nc` and `summary.json`, which are written
            together or not at all. Without it, nothing is written.
        days: how far to look ahead, up to two years.
        backtest: also refit at this many past weeks, and let their scores count in the verdict.
        hubverse: also write weekly quantiles and samples to `hubverse.csv`.
        log: such as `print`, to be told of each step and of the notes on the data.
        options: the keywords of `read`, such as `place` and `until`, and those of `default_problem`.
    """
    days, seed, backtest = whole("days", days), whole("seed", seed, 0), whole("backtest", backtest, 0)
    if days > _MOST_DAYS:
        raise EpijaxError(f"days must be at most {_MOST_DAYS}, not {days}.")
    if hubverse and out is None:
        raise EpijaxError("hubverse=True writes a file, so it needs out=. For a table, use .forecast.to_hubverse().")
    say = log or (lambda _: None)
    reading, model = _sorted(options)
    counts = read_counts(source, reading)
    problem = default_problem(counts.frame, population, **model)
    for note in problem.data.attrs["notes"]:
        say(f"Note: {note}")

    if out is None:
        result = _run(problem, days, seed, backtest, say)
    else:
        run = {"population": population, "days": days, "seed": seed, "backtest": backtest or None, "hubverse": hubverse}
        command = counts.command("forecast", {**run, **model, "out": out}) if counts.files else None
        # The folder comes first, so that one that cannot be written is found before the work.
        with staged(Path(out)) as stage:
            result = _run(problem, days, seed, backtest, say)
            say(f"{result.posterior.verdict} Writing the report...")
            _write_tables(stage.folder, result.forecast, hubverse)
            write_run(
                stage.folder,
                result.posterior,
                result.forecast,
                title=f"Forecast for {counts.place}",
                command=command,
                files=counts.files,
                backtest=result.backtest,
            )
        result = dataclasses.replace(result, files=tuple(stage.moved))
    if not result.posterior.converged:
        warn(result.posterior.verdict)
    return result


def _sorted(options: Mapping[str, object]) -> tuple[ReadOptions, ModelOptions]:
    """The options that were given for reading, and all of the model's."""
    for name in options.keys() - Options.__optional_keys__:
        raise unknown(
            "option", name, [*inspect.signature(default_forecast).parameters][1:-1] + [*Options.__annotations__]
        )
    defaults = default_problem.__kwdefaults__ or {}
    reading = {name: value for name, value in options.items() if name not in defaults and value is not None}
    model = {name: options.get(name, default) for name, default in defaults.items()}
    return cast(ReadOptions, reading), cast(ModelOptions, model)


def _run(problem: Problem, days: int, seed: int, backtest: int, say: Callable[[str], object]) -> DefaultForecast:
    say(f"Fitting {len(problem.data)} rows to {problem.data.index[-1]:%Y-%m-%d}...")
    record = run_backtest(problem, backtest, days=max(days, 7), seed=seed) if backtest else None
    # An analyst has no sampler settings to turn, so a run that does not converge is tried once more, with care.
    posterior = sample_quietly(problem, dataclasses.replace(_FIRST_TRY, seed=seed), progress=None)
    if not posterior.converged:
        say("The first run did not converge. Trying a longer one...")
        posterior = sample_quietly(problem, dataclasses.replace(_SECOND_TRY, seed=seed), progress=None)
    projected = forecast(posterior, days, _SCENARIOS, draws=_FORECAST_DRAWS, seed=seed)
    trust = judge(posterior, record)
    return DefaultForecast(trust.level, " ".join([trust.heading, *trust.reasons]), posterior, projected, record)


def _write_tables(folder: Path, projected: Forecast, hubverse: bool) -> None:
    write_text(folder / "forecast.csv", to_csv(projected.quantiles().round({"value": 2})))
    if hubverse:
        write_text(folder / "hubverse.csv", to_csv(projected.to_hubverse(samples=_HUB_SAMPLES).round({"value": 2})))
