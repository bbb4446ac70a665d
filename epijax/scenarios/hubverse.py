"""A forecast as a hubverse model-output table."""

import numpy as np
import pandas as pd
import xarray as xr
from epiweeks import Week

from epijax._errors import EpijaxError, whole
from epijax.problem.published import outcomes
from epijax.scenarios.forecast import HUB_QUANTILES, Forecast


def _by_period(forecast: Forecast, column: str, first_end: int, length: int) -> xr.DataArray:
    """A column's draws for whole periods of `length` days, the first ending `first_end` days after the origin.

    Totals for a flow, and the last day's level otherwise. A period already under way is completed with what was
    observed, or left out if the rows do not tell.
    """
    problem, values = forecast.problem, forecast.draws[column]
    time = str(values.dims[2])
    ends = np.arange(first_end, values.sizes[time] + 1, length)
    periods = values.isel({time: ends - 1})
    if problem.columns[column].summed and len(ends):
        totals = np.diff(values.cumsum(time).to_numpy()[:, :, ends - 1], axis=2, prepend=0)
        if first_end < length:
            totals[:, :, 0] += outcomes(problem, column, np.array([problem.calendar.origin]), length - first_end)[0]
        periods = periods.copy(data=totals)
    return periods.assign_coords(horizon=(time, np.arange(1, len(ends) + 1))).dropna(time)


def model_output(forecast: Forecast, weekly: bool, samples: int, location: str | None) -> pd.DataFrame:
    problem = forecast.problem
    if problem.start is None:
        raise EpijaxError("The hubverse format needs dates. Give the Problem a start=, or data indexed by date.")
    if problem.model.unit != "day" or not np.array_equal(forecast.times, np.arange(len(forecast.times))):
        raise EpijaxError("The hubverse format needs a forecast for each date: a model in days, and no times=.")
    if whole("samples", samples, 0) > forecast.draws.sizes["draw"]:
        raise EpijaxError(f"The forecast has only {forecast.draws.sizes['draw']} draws. Ask forecast for more.")
    origin = problem.calendar.label(problem.calendar.origin)
    first_end = (pd.Timestamp(Week.fromdate(origin + pd.Timedelta(days=1)).enddate()) - origin).days if weekly else 1
    chosen = np.arange(samples) * forecast.draws.sizes["draw"] // max(samples, 1)
    tables = []
    for channel in problem.density.channels:
        values = _by_period(forecast, channel.column, first_end, 7 if weekly else 1)
        if not values.size:
            continue
        target = f"{'wk' if weekly else 'day'} {'inc ' if channel.summed else ''}{channel.column.removeprefix('new_')}"
        kinds = {
            "quantile": values.quantile(list(HUB_QUANTILES), "draw").rename(quantile="id"),
            "sample": values.isel(draw=chosen).rename(draw="id").assign_coords(id=np.arange(1, samples + 1)),
        }
        for kind, array in kinds.items():
            table = array.to_dataframe("value").reset_index()
            place = (
                table[values.dims[3]] if channel.stratified else location or problem.data.attrs.get("place") or "all"
            )
            tables.append(table.assign(target=target, output_type=kind, location=place, id=table["id"].astype(str)))
    if not tables:
        raise EpijaxError("The forecast covers no whole epidemiological week. Forecast more days, or use weekly=False.")
    table = pd.concat([table for table in tables if len(table)], ignore_index=True).assign(reference_date=origin)
    table = table.rename(columns={"date": "target_end_date", "id": "output_type_id", "scenario": "scenario_id"})
    scenario = ["scenario_id"] if len(forecast.scenarios) > 1 else []
    task = ["reference_date", *scenario, "target", "horizon", "location", "target_end_date"]
    return table[[*task, "output_type", "output_type_id", "value"]]
