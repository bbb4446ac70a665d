"""A forecast by weeks, or by other periods of whole days."""

import numpy as np
import pandas as pd
import xarray as xr

from epijax.problem.published import outcomes
from epijax.scenarios.forecast import Forecast


def last_date(forecast: Forecast) -> pd.Timestamp:
    """Of the data."""
    calendar = forecast.problem.calendar
    return calendar.label(calendar.origin)


def coming_weeks(forecast: Forecast) -> pd.DatetimeIndex:
    """The last days of the whole weeks after the data, for as long as the forecast has them."""
    dates = forecast.draws.get_index("date")
    ends = pd.date_range(last_date(forecast), dates[-1], freq="7D", name="date")[1:]
    return ends[: np.cumprod(ends.isin(dates)).sum()]


def between(values: xr.DataArray, edges: pd.DatetimeIndex) -> xr.DataArray:
    """A flow's total from each of the dates `edges` to the next. Those before its first date count as its start."""
    running, inside = values.cumsum("date", skipna=False), edges >= values.get_index("date")[0]
    return running.sel(date=edges[inside]).reindex(date=edges, fill_value=0).diff("date")


def by_period(forecast: Forecast, column: str, ends: pd.DatetimeIndex, length: int) -> xr.DataArray:
    """A column's draws for periods of `length` days that follow each other: a flow's total, or a level's last value.

    Days that are past count as they were observed, or if blank as they probably were.
    A period is NaN if the rows do not tell that.
    """
    problem, values, origin = forecast.problem, forecast.draws[column], last_date(forecast)
    if not problem.columns[column].summed:
        return values.sel(date=ends)
    starts = ends - pd.Timedelta(days=length)
    totals = between(values, starts[:1].append(ends)).astype(float)
    for i in np.flatnonzero(starts < origin):
        end = min(ends[i], origin)
        totals[:, :, i] += outcomes(problem, column, np.array([problem.calendar.day(end)]), (end - starts[i]).days)[0]
        if (lost := problem.background.unpublished.get(column)) is not None:
            totals[:, :, i] += lost[(lost.index > starts[i]) & (lost.index <= end)].sum()
    return totals
