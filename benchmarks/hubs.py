"""The default forecast against the hubs' ensembles, by the log-scale WIS at 1 to 4 weeks.

python benchmarks/hubs.py DATA flu|europe|dengue [--development] [--alone] [--fits N] [--quick]

The scores are those of `epijax backtest`. --alone repeats them with less: no dated copies, each place's own history,
and its last 12 weeks. --fits runs N of the forecasts as `epijax forecast` does, through the sampler and the
compartments.
"""

import argparse
import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.analysis.backtest import KEYS, Backtest, scored
from epijax.data.company import Company, some_of
from epijax.data.history import History
from epijax.jobs.request import Request
from epijax.jobs.task import Task, tasks_of
from epijax.surveillance.backtest import backtest_counts
from epijax.surveillance.footing import is_bent
from epijax.surveillance.inputs import Counts, read_counts
from epijax.surveillance.record import past_forecasts

TARGET = ["place", *KEYS]


class Set(NamedTuple):
    file: str
    options: dict[str, Any]
    places: list[str] | None
    origins: pd.DatetimeIndex
    against: list[Path]


def chosen(hubs: Path, name: str, development: bool) -> Set:
    if name == "flu":  # The rounds whose copy of the data was kept.
        copies = pd.DatetimeIndex(pd.read_csv(hubs / "flu-vintages.csv.gz", usecols=["as_of"])["as_of"].unique())
        rounds = pd.to_datetime(pd.read_csv(hubs / "flu-forecasts.csv.gz")["reference_date"].unique())
        origins = copies.intersection(rounds - pd.Timedelta(days=7)).sort_values()
        options = {"disease": "flu", "measure": "admissions", "populations": hubs / "flu-locations.csv"}
        origins = origins[(origins < "2024-07-01") == development]
        return Set("flu-vintages.csv.gz", options, None, origins, [hubs / "flu-forecasts.csv.gz"])
    if name == "europe":
        codes = sorted(pd.read_csv(hubs / "covid-europe.csv.gz")["location"].unique())[0 if development else 1 :: 2]
        origins = pd.date_range("2021-03-06", periods=101, freq="7D")
        return Set("covid-europe.csv.gz", {}, codes, origins, [hubs / "covid-europe-forecasts.csv.gz"])
    first, last = ("2012-01-07", "2016-12-03") if development else ("2017-01-07", "2021-12-04")
    return Set("dengue-states.csv.gz", {"disease": "dengue"}, None, pd.date_range(first, last, freq="28D"), [])


def alone(counts: Counts, origins: pd.DatetimeIndex, weeks: int | None) -> pd.DataFrame:
    """Forecasts from each place's own history; or from so many of its last weeks, and no dated copies."""
    tables = []
    for name, history in counts.company.wanted.items():
        for day in origins:
            then = history.as_of(day)
            if weeks:
                recent = then.frame.loc[day - pd.Timedelta(weeks=weeks) :]
                then = History(recent.loc[:, ~recent.columns.str.startswith("new_")])
            tables.append(past_forecasts(Company({name: then}, []), {name: [day]}, counts.assumed.disease, 4))
    return pd.concat(tables).query("model == 'epijax'")


def without_copies(counts: Counts, origins: pd.DatetimeIndex) -> pd.DataFrame:
    """Forecasts from the one copy that each round saw."""
    tables = []
    for day in origins:
        wanted = {name: History(history.as_of(day).frame) for name, history in counts.company.wanted.items()}
        company = Company(wanted, [*wanted.values()])
        tables.append(past_forecasts(company, dict.fromkeys(wanted, (day,)), counts.assumed.disease, 4))
    return pd.concat(tables).query("model == 'epijax'")


def fitted(counts: Counts, origins: pd.DatetimeIndex, fits: int) -> pd.DataFrame:
    """The `weekly.csv` of so many places and origins, chosen by a fixed seed."""
    pairs = [(day, name) for day in origins for name in counts.company.wanted]
    chosen = pd.DataFrame([pairs[n] for n in np.random.default_rng(0).permutation(len(pairs))[:fits]])
    tables, outcomes = [], []
    for day, names in chosen.groupby(0)[1]:
        then = dataclasses.replace(counts, company=counts.company.as_of(day, names))
        for name, task in tasks_of(then, lambda frame: frame.attrs["population"], Request(28, 0, 0, {}), print):
            if not isinstance(task, Task):
                outcomes.append(f"refused ({name}, {day:%Y-%m-%d})")
                continue
            posterior = task.sample(lambda _: None)
            method = posterior.about.settings.method if posterior.converged else "unconverged"
            outcomes.append(f"{method}, bent" if is_bent(posterior) else method)
            tables.append(task.weekly(task.project(posterior)).assign(origin=day))
    print("Fits:", pd.Series(outcomes).value_counts().to_dict())
    return (
        pd.concat(tables).pivot(index=TARGET, columns="quantile", values="value").reset_index().assign(model="epijax")
    )


def with_forecasts(test: Backtest, quantiles: pd.DataFrame) -> Backtest:
    """With these in place of the default model's."""
    known = test.scores.query("model == 'epijax'")[[*TARGET, "observed"]]
    quantiles = quantiles.astype(known[TARGET].dtypes).merge(known, on=TARGET)
    own = scored(quantiles.drop(columns="observed"), quantiles["observed"].to_numpy())
    return dataclasses.replace(test, scores=pd.concat([own, test.scores.query("model != 'epijax'")]))


def row(test: Backtest) -> pd.DataFrame:
    """Our score over each other model's, and our coverage."""
    ratios = test.against()["log_wis_ratio"].unstack("model")
    return test.summary("variable")[["forecasts", "log_wis", "coverage_50", "coverage_95"]].join(ratios)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("set", choices=["flu", "europe", "dengue"])
    parser.add_argument("--development", action="store_true", help="the part that the model was tuned on")
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--fits", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a trial of the script, not a score")
    options, began = parser.parse_args(argv), time.perf_counter()
    hubs = options.data / "hubs"
    found = chosen(hubs, options.set, options.development)
    origins = pd.DatetimeIndex(some_of(found.origins, 2)) if options.quick else found.origins
    counts = read_counts(hubs / found.file, found.places, found.options)
    test = backtest_counts(counts, origins, 7, 28, found.against)
    rows = {"whole file": row(test)}
    if options.alone and options.set == "flu":
        rows["no dated copies"] = row(with_forecasts(test, without_copies(counts, origins)))
    for label, weeks in (("own history", None), ("last 12 weeks", 12)) if options.alone else ():
        rows[label] = row(with_forecasts(test, alone(counts, origins, weeks)))
    if options.fits:
        sampled = fitted(counts, origins, options.fits)
        same = test.quantiles.query("model == 'epijax'").merge(sampled[TARGET].astype(test.quantiles[TARGET].dtypes))
        rows["fitted"], rows["the same, backtested"] = (row(with_forecasts(test, table)) for table in (sampled, same))
    table = pd.concat(rows)
    print(table.round(3).to_string(), f"{time.perf_counter() - began:.0f} s", sep="\n")
    return table


if __name__ == "__main__":
    main()
