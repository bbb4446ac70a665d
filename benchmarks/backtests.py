"""How the default model forecasts, on the development set and on the three scoring sets.

python benchmarks/backtests.py DATA development|states|germany|july [--quick]

docs/benchmarks.md says what the folder DATA must hold.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import epijax as ej

GERMANY = 83_155_031
JULY = {"brazil": 210_147_125, "minas-gerais": 21_168_791, "juiz-de-fora": 568_873, "sao-joao-del-rei": 90_082}
SHORT = {"chains": 2, "warmup": 150, "draws": 300}


def _backtest(problem: ej.Problem, origins: Sequence[object], **options: int) -> ej.Backtest:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At .* origins the chains")  # The tables count them.
        return ej.backtest(problem, origins, **options)


def states(data: Path, development: bool, quick: bool) -> pd.DataFrame:
    """Origins on the first of each month from June 2020 to December 2021; weekly totals 1 to 4 weeks ahead."""
    path = data / "series" / "states.csv"
    codes = [code for code in pd.read_csv(path)["state"].unique() if (code <= "MT") == development]
    origins = list(pd.date_range("2020-06-01", "2021-12-01", freq="MS"))
    if quick:
        codes, origins = codes[:1], origins[-2:]
    tests = {code: _backtest(ej.default_problem(ej.read(path, place=code)), origins, **SHORT) for code in codes}
    scores = pd.concat({code: test.scores for code, test in tests.items()}, names=["state"]).reset_index("state")
    means = scores.pivot_table("wis", ["variable", "state"], "model")
    table = scores[scores["model"] == "epijax"].groupby("variable")[["coverage_50", "coverage_95", "bias"]].mean()
    pooled = scores.pivot_table("wis", "variable", "model")
    table.insert(0, "relative_wis", pooled["epijax"] / pooled["baseline"])
    table["states_beaten"] = (means["epijax"] < means["baseline"]).groupby("variable").sum()
    return table.assign(
        states=len(codes), refits=len(codes) * len(origins), unconverged=sum(len(t.unconverged) for t in tests.values())
    )


def germany(data: Path, quick: bool) -> pd.DataFrame:
    """Each Monday's round is forecast from data to the Saturday before, and scored against the hub's own baseline."""
    reference = data / "reference"
    hub = {
        name: pd.read_csv(reference / f"eurohub_DE_{name}.csv", parse_dates=["forecast_date"])
        for name in ("baseline", "ensemble")
    }
    rounds = sorted(hub["baseline"]["forecast_date"].unique())[: 2 if quick else None]
    problem = ej.default_problem(ej.read(reference / "eurohub_DE_truth_daily.csv"), GERMANY)
    test = _backtest(problem, [day - pd.Timedelta(days=2) for day in rounds], **(SHORT if quick else {}))
    table = test.summary("variable")[["wis", "coverage_50", "coverage_95", "bias"]]
    for name, rows in hub.items():
        for variable, target in (("new_cases", "inc case"), ("new_deaths", "inc death")):
            chosen = rows[
                (rows["type"] == "quantile") & rows["target"].str.endswith(target) & rows["forecast_date"].isin(rounds)
            ]
            quantiles = chosen.pivot(index=["forecast_date", "target_end_date"], columns="quantile", values="value")
            observed = test.observed[variable][pd.to_datetime(quantiles.index.get_level_values(1))]
            table.loc[variable, name] = ej.wis(observed, quantiles, quantiles.columns)["wis"].mean()
    table["ensemble"] /= table["baseline"]
    table.insert(0, "relative_wis", table.pop("wis") / table.pop("baseline"))
    return table.assign(refits=len(rounds), unconverged=len(test.unconverged))


def july(data: Path, quick: bool) -> pd.DataFrame:
    """The UFJF note's eight totals for 28 July 2020, from data to 13 July."""
    rows = {}
    for place, population in list(JULY.items())[1 if quick else 0 : 2 if quick else None]:
        frame = ej.read(data / "series" / f"{place}.csv")
        posterior = ej.sample(ej.default_problem(frame.loc[:"2020-07-13"], population), target_accept=0.9)
        last = ej.forecast(posterior, days=15, draws=4000).draws.sel(scenario="current", date="2020-07-28")
        for name in ("cases", "deaths"):
            low, median, high = np.quantile(last[name], [0.025, 0.5, 0.975])
            reported = frame.loc["2020-07-28", name]
            rows[place, name] = [
                median,
                low,
                high,
                reported,
                abs(median / reported - 1),
                float(low <= reported <= high),
            ]
    table = pd.DataFrame(rows, ["median", "2.5%", "97.5%", "reported", "error", "inside"]).T
    table.loc[("mean", ""), ["error", "inside"]] = table[["error", "inside"]].mean()
    return table


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("set", choices=["development", "states", "germany", "july"])
    parser.add_argument("--quick", action="store_true", help="a trial of the script, not a score")
    options, began = parser.parse_args(argv), time.perf_counter()
    if options.set in ("development", "states"):
        table = states(options.data, options.set == "development", options.quick)
    else:
        table = {"germany": germany, "july": july}[options.set](options.data, options.quick)
    print(table.round(3).to_string(), f"{time.perf_counter() - began:.0f} s", sep="\n")
    return table


if __name__ == "__main__":
    main()
