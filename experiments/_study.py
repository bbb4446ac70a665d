"""What the experiments share: their options, their data, and the folder that they write to."""

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import epijax as ej


class Place(NamedTuple):
    name: str
    population: int
    """IBGE's estimate for 2019."""
    code: int | str
    """As `epijax.read` takes it."""
    downloadable: bool = False


PLACES = {
    "brazil": Place("Brazil", 210_147_125, "Brazil", downloadable=True),
    "minas-gerais": Place("Minas Gerais", 21_168_791, "MG", downloadable=True),
    "juiz-de-fora": Place("Juiz de Fora", 568_873, 3136702),
    "sao-joao-del-rei": Place("São João del-Rei", 90_082, 3162500),
    "sao-paulo-city": Place("São Paulo", 12_252_023, 3550308),
    "belo-horizonte": Place("Belo Horizonte", 2_512_070, 3106200),
    "varginha": Place("Varginha", 135_558, 3170701),
}
_CITY_DATA = "Download the Ministry of Health's panel (HIST_PAINEL_COVIDBR) from https://covid.saude.gov.br/."


class Study:
    """One run of an experiment. Everything that it prints also goes to `summary.txt`."""

    def __init__(self, description: str | None, places: Sequence[str], argv: Sequence[str] | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--out", type=Path, required=True, help="the folder for figures and tables")
        parser.add_argument("--data", type=Path, help="a file that epijax reads, or a folder of PLACE.csv files")
        parser.add_argument("--place", action="append", choices=places, help="only this place; may be repeated")
        parser.add_argument("--quick", action="store_true", help="a trial run, too short for its estimates to hold")
        parser.add_argument("--seed", type=int, default=0)
        options = parser.parse_args(argv)
        if options.data and not options.data.exists():
            parser.error(f"--data: there is no file or folder {options.data}")
        self.out: Path = options.out
        self.quick: bool = options.quick
        self.seed: int = options.seed
        self.places: list[str] = [place for place in places if place in (options.place or places)]
        self.data: Path | None = options.data
        self._tables: dict[str, list[dict[str, Any]]] = {}
        try:
            self.out.mkdir(parents=True, exist_ok=True)
            (self.out / "summary.txt").write_text("")
        except OSError as error:
            parser.error(f"--out: cannot write to {self.out} ({error.strerror})")
        if self.quick:
            self.say("Quick mode: few starts and short chains. Do not quote these estimates.")

    def say(self, text: str) -> None:
        print(text, flush=True)
        with open(self.out / "summary.txt", "a", encoding="utf-8") as file:
            print(text, file=file)

    def read(self, key: str, first: str, last: str, needs: Sequence[str] = ("deaths",)) -> pd.DataFrame | None:
        """A place's counts, which must span `first` to `last`; or None, after saying what is left out and why."""
        place = PLACES[key]
        try:
            frame = self._find(key, place)
            if missing := [column for column in ("cases", *needs) if column not in frame]:
                raise ej.EpijaxError(f"The data have no {' or '.join(missing)}.")
            known = frame["cases"].dropna().index
            if known[0] > pd.Timestamp(first) or known[-1] < pd.Timestamp(last):
                raise ej.EpijaxError(
                    f"The data run from {known[0]:%Y-%m-%d} to {known[-1]:%Y-%m-%d}; the study needs {first} to {last}."
                )
        except ej.EpijaxError as error:
            self.say(f"Left out for {place.name}: the fits, the posterior and the comparison with data. {error}")
            return None
        return frame.asfreq("D")

    def _find(self, key: str, place: Place) -> pd.DataFrame:
        path = self.data / f"{key}.csv" if self.data and self.data.is_dir() else self.data
        try:
            if path is None or not path.exists():
                raise ej.EpijaxError(f"{_CITY_DATA} Give it as --data, or give a folder that holds {key}.csv.")
            frame = ej.read(path, place=place.code)
            # A file that names no place would pass for each of them in turn.
            doubtful = path.stem != key and len(self.places) > 1 and frame.attrs["population"] is None
            if doubtful and ej.read(path).attrs["place"] is None:
                raise ej.EpijaxError(f"{path.name} names no place. Say whose it is with --place.")
        except ej.EpijaxError:
            if not place.downloadable:
                raise
            self.say(f"{place.name}: using epijax.datasets.brazil.")
            return ej.datasets.brazil(place.code)
        return frame

    def judged(self, label: str, job: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Run `fit`, `fit_phases` or `sample`. Each verdict, good or bad, is printed in place of its warning."""
        if self.quick:
            short = {"chains": 2, "warmup": 60, "draws": 32} if job is ej.sample else {"starts": 8, "iterations": 90}
            options = {**options, **short}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit did not converge|These draws cannot", ej.EpijaxWarning)
            result = job(*args, seed=self.seed, **options)
        for one in result if isinstance(result, list) else [result]:
            self.say(f"{label}: {one.verdict}")
        return result

    def posterior(self, key: str, problem: ej.Problem, **options: Any) -> ej.Posterior:
        """Sample, and add the estimates, their correlations and the diagnostics to the tables."""
        name = PLACES[key].name
        posterior = self.judged(f"{name}, posterior", ej.sample, problem, **options)
        summary = posterior.summary()
        draws = np.column_stack([values.reshape(np.prod(values.shape[:2]), -1) for values in posterior.draws.values()])
        for parameter, row in summary.iterrows():
            self.row("posterior", {"place": name, "parameter": parameter, **row})
        correlations = pd.DataFrame(draws, columns=summary.index).corr()
        correlations.to_csv(self.out / f"correlations-{key}.csv", float_format="%.5f")
        checks = {check: posterior.diagnostics[check] for check in ("rhat_max", "ess_bulk_min", "divergences")}
        self.row("diagnostics", {"place": name, **checks, "converged": posterior.converged})
        return posterior

    def row(self, table: str, cells: Mapping[str, Any]) -> None:
        self._tables.setdefault(table, []).append(dict(cells))

    def finish(self, figures: Mapping[str, Figure]) -> None:
        """Write each table as NAME.csv, and each figure as NAME.png."""
        for name, rows in self._tables.items():
            table = pd.DataFrame(rows)
            table.to_csv(self.out / f"{name}.csv", index=False)
            self.say(f"\n{name}.csv\n{table.to_string(index=False, na_rep='', float_format=_readable)}")
        for name, figure in figures.items():
            figure.savefig(self.out / f"{name}.png", dpi=90)
        if figures:
            self.say(f"\nFigures: {', '.join(f'{name}.png' for name in figures)}")


def _readable(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.5g}"


def weekly(frame: pd.DataFrame, first: Any, last: Any) -> pd.DataFrame:
    """Totals and new counts for the whole weeks from `first` that end on `last`. A week that fell is left empty."""
    ends = pd.date_range(last, first, freq="-7D", name="date")[::-1]
    totals = frame.reindex(ends)[["cases", "deaths"]]
    new = totals.diff().add_prefix("new_")
    return totals.join(new.where(new >= 0)).iloc[1:]


def interval(draws: Any) -> dict[str, float]:
    """The median and the 95% interval, as cells of a table."""
    return dict(zip(("median", "2.5%", "97.5%"), np.quantile(np.asarray(draws), [0.5, 0.025, 0.975]), strict=True))
