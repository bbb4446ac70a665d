"""Other models' forecasts, read from the files that forecast hubs keep."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._files import PathLike, local_path
from epijax.scenarios.forecast import HUB_QUANTILES
from epijax.surveillance.diseases import DISEASES

ROUND_COLUMNS = ("reference_date", "forecast_date", "origin_date")
_MODEL = ("model", "model_id")
_LEVEL = ("output_type_id", "quantile")
_MEASURES = {"deaths": "death", "admissions": "hosp|admission", "cases": "case"}
"""The first that fits counts, since admissions may be called hospitalised cases."""
_DAILY = re.compile(r"\bday\b|daily", re.I)


def read_hub(
    path: PathLike, name_of: Callable[[str], str | None], measures: Sequence[str], disease: str
) -> pd.DataFrame:
    """Weekly forecasts of new counts: `place`, `model`, `round`, `variable`, `end` and the hubs' quantiles.

    `path` is a file, or a folder of them. `name_of` knows the places that are wanted, and `measures` are those
    that the data have. Targets that name another `disease` are passed over.
    """
    path = local_path(path)
    files = sorted(f for f in path.rglob("*") if f.suffix in (".csv", ".gz", ".parquet")) if path.is_dir() else [path]
    tables = [table for file in files if len(table := _forecasts(file, name_of, measures, disease))]
    if not tables:
        raise EpijaxError(
            f"{path} has no weekly forecast of new {' or '.join(measures)} at the hubs' 23 quantiles for these "
            "places. Its locations must be names or codes that the data have, and its targets of no other disease "
            f"than {disease} (--disease)."
        )
    return pd.concat(tables, ignore_index=True)


def _forecasts(path: Path, name_of: Callable[[str], str | None], measures: Sequence[str], disease: str) -> pd.DataFrame:
    table = _opened(path)
    levels = {name: level for name in table for level in HUB_QUANTILES if name in (f"{level}", f"q{level}")}

    def column(names: Sequence[str]) -> pd.Series:
        for name in (name for name in names if name in table):
            return table[name]
        raise EpijaxError(f"{path.name} has no column {' or '.join(names)}. Give a hub's model-output file.")

    model = re.sub(r"^\d{4}-\d\d-\d\d-", "", path.name.split(".")[0])
    keys = pd.DataFrame(
        {
            "place": column(["location"]).map({cell: name_of(cell) for cell in column(["location"]).dropna().unique()}),
            "model": column(_MODEL) if set(_MODEL) & set(table) else model,
            "round": _dates(column(ROUND_COLUMNS), path),
            "variable": _variables(table, measures, disease, path),
            "end": _dates(column(["target_end_date"]), path),
        }
    )
    # These two names are taken by the backtest's own forecasts.
    keys["model"] = keys["model"].replace({name: f"{name} ({model})" for name in ("epijax", "baseline")})
    if levels:
        values = table[list(levels)].apply(pd.to_numeric, errors="coerce").rename(columns=levels)
        wide = values.set_axis(pd.MultiIndex.from_frame(keys))[keys.notna().all(axis=1).to_numpy()]
    else:
        level, value = (pd.to_numeric(column(names), errors="coerce") for names in (_LEVEL, ["value"]))
        is_quantile = table.get("output_type", table.get("type", "quantile")) == "quantile"
        long = keys.assign(level=level.round(3).where(pd.Series(is_quantile, table.index)), value=value).dropna()
        _check_is_one(long.set_index([*keys, "level"]), path)
        wide = long.pivot(index=list(keys), columns="level", values="value")
    _check_is_one(wide, path)
    wide = wide.reindex(columns=list(HUB_QUANTILES)).dropna()
    return pd.DataFrame(np.sort(wide), wide.index, list(HUB_QUANTILES)).reset_index()


def _opened(path: Path) -> pd.DataFrame:
    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path).astype(str)
        return pd.read_csv(path, dtype=str, keep_default_na=False)
    except (OSError, ValueError, EOFError) as error:
        raise EpijaxError(f"Cannot read {path} as a hub's CSV or Parquet file: {error}") from error


def _dates(cells: pd.Series, path: Path) -> pd.Series:
    dates = pd.to_datetime(cells.str[:10], format="%Y-%m-%d", errors="coerce")
    if len(dates) and dates.isna().all():
        raise EpijaxError(f"In {path.name}, write {cells.name} as YYYY-MM-DD, and not as {cells.iloc[0]!r}.")
    return dates


def _variables(table: pd.DataFrame, measures: Sequence[str], disease: str, path: Path) -> pd.Series | str:
    targets = table.get("target", table.get("variable"))
    if targets is None and len(measures) > 1:
        raise EpijaxError(f"{path.name} does not say what it forecasts. Add a column target, such as 'wk inc death'.")
    if targets is None:
        return f"new_{measures[0]}"
    found = {
        target: f"new_{name}"
        for target in targets.unique()
        if (name := measure_in(target)) in measures and is_of_new_counts(target) and not _DAILY.search(target)
        if disease == "other" or disease_in(target) in (None, disease)
    }
    return targets.map(found)


def measure_in(target: str) -> str | None:
    return next((name for name, words in _MEASURES.items() if re.search(words, target, re.I)), None)


def disease_in(target: str) -> str | None:
    return next((name for name in DISEASES if name != "other" and name in target.lower()), None)


def is_of_new_counts(target: str) -> bool:
    return not re.search(r"cum|rate|peak|prop|percent|per \d|100k|capita|occup|census|prevalen|\bbeds?\b", target, re.I)


def _check_is_one(table: pd.DataFrame, path: Path) -> None:
    if table.index.has_duplicates:
        place, model, day, *_ = table.index[table.index.duplicated()][0]
        raise EpijaxError(
            f"{path.name} has several forecasts by {model} for {place} on {day:%Y-%m-%d}, as for scenarios or ages. "
            "Keep the rows of one."
        )
