"""The two halves of `epijax demo`: a modeller's job on a real outbreak, and an analyst's on simulated counts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import LogNormal

from epijax._files import staged, write_text
from epijax._language import speaking, tr
from epijax.data.datasets import boarding_school
from epijax.data.export import to_csv
from epijax.inference.sample import sample
from epijax.jobs.outputs import Origin, write_run
from epijax.jobs.places import forecast_places
from epijax.jobs.task import Say
from epijax.models.classic import sir
from epijax.problem.observations import NegativeBinomial
from epijax.problem.problem import Problem
from epijax.report.contents import Contents
from epijax.scenarios.changes import Change
from epijax.scenarios.forecast import forecast
from epijax.surveillance.repeating import command_line

_SATURDAYS = pd.date_range("2020-08-01", "2024-12-21", freq="7D")
_POPULATIONS, _WEEKS_LATE = (2_400_000, 900_000, 350_000), (1, -3, -8)
"""Of three made-up regions, and how much later than mid-January each one's waves peak."""


def school(out: Path, seed: int, lang: str, say: Say) -> Sequence[Path]:
    """Returns the files."""
    with staged(out) as stage:
        say("Fitting an SIR model to 14 days of influenza among 763 boys (BMJ 1978;1:578)...")
        params = {"N": 763, "beta": LogNormal(0.5, 0.5), "gamma": LogNormal(-1.0, 0.5)}
        posterior = sample(Problem(sir(), boarding_school(), params, {"in_bed": NegativeBinomial("I")}), seed=seed)
        say(f"{posterior.verdict} Writing the report...")
        with speaking(lang):
            halved = Change("beta", 0.5, start="1978-01-24")
            what_if = {tr("as it happened"): None, tr("contacts halved from 24 January"): halved}
        projected = forecast(posterior, days=21, scenarios=what_if, seed=seed)
        contents = Contents(posterior, projected, None, [], tr("Influenza in an English boarding school, 1978"))
        command = command_line("demo", [], {"seed": seed, "lang": None if lang == "en" else lang, "out": out})
        write_run(stage.folder, contents, Origin(command, {}), lang)
    return stage.moved


def regions(out: Path, seed: int, lang: str, say: Say) -> None:
    say("Forecasting simulated influenza admissions in three made-up regions...")
    with speaking(lang):
        names = [tr("North (simulated data)"), tr("Centre (simulated data)"), tr("South (simulated data)")]
        scenarios = {str(tr("fewer contacts")): 0.85, str(tr("holiday gatherings")): 1.1}
    source = write_text(out / "simulated-admissions.csv", to_csv(_simulated(names)))
    forecast_places(source, out=out, disease="flu", scenarios=scenarios, level="12/100k", seed=seed, lang=lang, log=say)


def _simulated(names: Sequence[str]) -> pd.DataFrame:
    """A wave each winter, of random size and time, with negative binomial noise."""
    rng, tables = np.random.default_rng(0), []
    peaks = pd.DatetimeIndex([f"{year}-01-15" for year in range(2021, 2026)])
    weeks_from_peak = (_SATURDAYS.to_numpy()[:, None] - peaks.to_numpy()[None]) / np.timedelta64(7, "D")
    shared = rng.lognormal(np.log(9), 0.35, len(peaks))
    for name, population, late in zip(names, _POPULATIONS, _WEEKS_LATE, strict=True):
        shifts = rng.normal(late, 1.5, len(peaks))
        heights = shared * rng.lognormal(0, 0.15, len(peaks))
        rate = 0.15 + (heights / np.cosh((weeks_from_peak - shifts) / 5) ** 2).sum(axis=1)
        counts = rng.poisson(rate * population / 1e5 * rng.gamma(150, 1 / 150, len(rate)))
        tables.append(
            pd.DataFrame({"date": _SATURDAYS, "place": name, "new_admissions": counts, "population": population})
        )
    return pd.concat(tables, ignore_index=True)
