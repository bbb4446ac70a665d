"""A forecast as a hubverse model-output table."""

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, whole
from epijax.scenarios.forecast import HUB_QUANTILES, Forecast
from epijax.scenarios.periods import by_period, last_date

_SATURDAY = 5


def model_output(forecast: Forecast, weekly: bool, samples: int, location: str | None) -> pd.DataFrame:
    problem = forecast.problem
    if problem.start is None:
        raise EpijaxError("The hubverse format needs dates. Give the Problem a start=, or data indexed by date.")
    if problem.model.unit != "day" or not np.array_equal(forecast.times, np.arange(len(forecast.times))):
        raise EpijaxError("The hubverse format needs a forecast for each date: a model in days, and no times=.")
    if whole("samples", samples, 0) > forecast.draws.sizes["draw"]:
        raise EpijaxError(f"The forecast has only {forecast.draws.sizes['draw']} draws. Ask forecast for more.")
    reference, length = last_date(forecast), 7 if weekly else 1
    if weekly:  # The last Saturday in the data, so that a week ends so many weeks after it as its horizon says.
        reference = pd.offsets.Week(weekday=_SATURDAY).rollback(reference)
    ends = pd.date_range(reference, forecast.draws.get_index("date")[-1], freq=f"{length}D", name="date")[1:]
    chosen = np.arange(samples) * forecast.draws.sizes["draw"] // max(samples, 1)
    tables = []
    for channel in problem.density.channels if len(ends) else ():
        values = by_period(forecast, channel.column, ends, length)
        values = values.assign_coords(horizon=("date", np.arange(1, len(ends) + 1))).dropna("date")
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
    table = pd.concat([table for table in tables if len(table)], ignore_index=True).assign(reference_date=reference)
    table = table.rename(columns={"date": "target_end_date", "id": "output_type_id", "scenario": "scenario_id"})
    scenario = ["scenario_id"] if len(forecast.scenarios) > 1 else []
    task = ["reference_date", *scenario, "target", "horizon", "location", "target_end_date"]
    return table[[*task, "output_type", "output_type_id", "value"]]
