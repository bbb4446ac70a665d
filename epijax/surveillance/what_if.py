"""A table of changes in transmission, run from a saved forecast."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from epijax._errors import EpijaxError
from epijax._files import PathLike
from epijax.inference.posterior import Posterior
from epijax.inference.result import problem_of
from epijax.scenarios.changes import FOREVER, Change
from epijax.scenarios.periods import between
from epijax.surveillance.saved import load
from epijax.sweeps import reducers
from epijax.sweeps.sweep import sweep

if TYPE_CHECKING:
    from distributed import Client

_CHANGE = Change("beta", "factor", start="start", over="over", lasting="lasting")


@dataclass(frozen=True, eq=False)
class WhatIf:
    table: pd.DataFrame
    """Each scenario with its expected totals and what it averts; no change comes first."""
    spoilt: int
    """Runs that are not `ok`."""
    shown: list[int]
    """The rows for no change, and for the scenarios that avert most and least."""
    weeks: dict[str, xr.DataArray]
    """For each column, those scenarios' expected counts by draw and whole week. Days would show the weekday pattern."""
    end: pd.Timestamp


def saved_forecast(path: Path) -> Posterior:
    """The posterior, with its problem, from the folder that a forecast wrote or from its file."""
    posterior = load(path / "posterior.nc" if path.is_dir() else path)
    if posterior.problem is None:
        raise EpijaxError(
            f"{path} was not made by this version of epijax forecast. Run that again, or use epijax.sweep in Python."
        )
    return posterior


def what_if(
    posterior: Posterior,
    scenarios: pd.DataFrame,
    *,
    days: int,
    draws: int,
    seed: int,
    store: PathLike | None,
    client: "Client | None",
    float32: bool,
) -> WhatIf:
    """Run `scenarios`, as `read_scenarios` gives them, each on the same draws. The options are those of `sweep`."""
    columns, over = problem_of(posterior).columns, scenarios.drop(columns="name").clip(upper=FOREVER)
    totals = sweep(
        posterior,
        over=over,
        days=days,
        reduce=[reducers.total(name) for name in columns],
        changes=_CHANGE,
        draws=draws,
        seed=seed,
        store=store,
        client=client,
        float32=float32,
    )
    table = scenarios.join(_summary(totals))
    averted = table.filter(regex="_averted$").iloc[1:, -1].fillna(0)
    shown = list(dict.fromkeys([0, int(averted.idxmax()), int(averted.idxmin())]))
    by_day = sweep(
        posterior,
        over=over.iloc[shown],
        days=days,
        reduce=lambda run: {name: run[name] for name in columns},
        changes=_CHANGE,
        draws=draws,
        seed=seed,
    )
    dates = by_day.get_index("date")
    weeks = {name: between(by_day[name], dates[::7]) for name in columns}
    return WhatIf(table, int((~totals["ok"]).sum()), shown, weeks, dates[-1])


def _summary(result: xr.Dataset) -> pd.DataFrame:
    """From a sweep of totals whose first scenario is no change: each one's median and 95% range, and what it averts."""
    columns: dict[str, np.ndarray] = {}
    for name in (str(name) for name in result if str(name).endswith("_total")):
        totals, label = result[name].to_numpy(), name.removesuffix("_total").removeprefix("new_")
        for key, draws in ((label, totals), (f"{label}_averted", totals[:1] - totals)):
            columns.update(
                zip((key, f"{key}_low", f"{key}_high"), np.quantile(draws, [0.5, 0.025, 0.975], axis=1), strict=True)
            )
    return pd.DataFrame({**columns, "flagged_draws": (~result["ok"].to_numpy()).sum(axis=1)})
