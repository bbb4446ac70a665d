"""The default problem: an SEIRD for reported counts anywhere, whose future moves as the file's history did."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import tr, tr_n
from epijax._words import term
from epijax.data.company import Company, some_of
from epijax.data.history import History
from epijax.models.surveillance import surveillance
from epijax.problem.background import Background
from epijax.problem.indexing import indexed
from epijax.problem.observations import NegativeBinomial
from epijax.problem.problem import Problem
from epijax.surveillance.course import Course, derived, late_reports
from epijax.surveillance.diseases import DISEASES, WINDOW, Assumptions, ModelOptions, Timings
from epijax.surveillance.gaps import lost_counts
from epijax.surveillance.outlook import TAILS, look_ahead
from epijax.surveillance.plan import USUALLY_REPORTED, recipe_of
from epijax.surveillance.recipes import frame_of

_ARRAYS = ("step_sizes", "dispersions", "drift", "spread", "weekday")


def default_problem(
    data: pd.DataFrame,
    population: float | None = None,
    *,
    disease: str = "covid",
    others: Mapping[str, pd.DataFrame] | None = None,
    window: int = WINDOW,
    latent_days: float | None = None,
    infectious_days: float | None = None,
    report_days: float | None = None,
    admission_days: float | None = None,
    death_days: float | None = None,
) -> Problem:
    """The model behind `epijax forecast`: an SEIRD whose transmission goes on as the history teaches.

    Args:
        data: running totals of any of `cases`, `admissions` and `deaths` by date, as `epijax.read` returns them.
        population: by default, the one that `read` found.
        disease: "covid", "flu", "rsv", "dengue" or "other". It gives the timings, and stands in for a short history.
        others: places to learn from, as `read_places` returns them. Their rows after the last of `data` are ignored.
        window: how many recent days to fit. All of the history is learnt from.
        latent_days: mean days from infection to being infectious.
        infectious_days: mean days infectious.
        report_days: days from becoming infectious to the report of the case.
        admission_days: the same, to the admission.
        death_days: mean days from becoming infectious to the report of a death.
    """
    options: Any = {name: value for name, value in locals().items() if name in ModelOptions.__annotations__}
    assumed, own = Assumptions.of(options), History(_by_date(data))
    if others is not None and not isinstance(others, Mapping):
        raise EpijaxError("others must map names to frames, as epijax.read_places returns them.")
    sample = [History(_by_date(frame).loc[: own.frame.index[-1]]) for frame in some_of([*(others or {}).values()])]
    place = look_ahead(Company({"": own}, [own, *sample] if len(sample) == 1 else sample), assumed.disease).get("")
    population = data.attrs.get("population") if population is None else population
    recipe = recipe_of(place, own.frame, population, assumed)
    return problem_of_recipe(recipe, partial(default_problem, population=population, others=others, **options))


def _by_date(data: pd.DataFrame) -> pd.DataFrame:
    frame, calendar = indexed(data, None)
    if calendar.start is None:
        raise EpijaxError("A forecast needs running totals by date. epijax.read gives them so.")
    frame.attrs = dict(data.attrs)
    return frame


def problem_of_recipe(recipe: dict[str, Any], prepare: Callable[[pd.DataFrame], Problem] | None = None) -> Problem:
    """The recipe holds every number that was learnt, so the same problem comes back without the other places.

    By default, a backtest of it learns from the place's own history.
    """
    options, rows, published = recipe["options"], frame_of(recipe["rows"]), frame_of(recipe)
    course = Course(tuple(recipe["measures"]), Timings(*(options[name] for name in Timings._fields)))
    lead, spacing = course.measures[0], recipe["spacing"]
    params = {
        "N": options["population"],
        "latent_days": course.timings.latent_days,
        "infectious_days": course.timings.infectious_days,
        "dying_days": course.dying_days,
        "earlier_cases": recipe["earlier_cases"],
        "least_reporting": recipe["least_reporting"],
        "usual_fatality": USUALLY_REPORTED["deaths"] / USUALLY_REPORTED[lead],
        "reporting_odds": dist.LogNormal(np.float64(math.log(1 / (1 / USUALLY_REPORTED[lead] - 1))), 0.6),
        "volatility": dist.LogNormal(-(TAILS**2) / 2, TAILS),
        **derived(course),
    }
    start = pd.Timestamp(recipe["start"])
    observe = {}
    for name, own in recipe["measures"].items():
        trend = course.trend(name)
        params |= {
            f"{name}_start": dist.LogNormal(*map(np.float64, own["level"])),
            f"{name}_growth_start": dist.Normal(*map(np.float64, own["growth"])),
            trend.site: trend.steps((rows.index[-1] - start).days, ()),
            **{f"{name}_{part}": np.array(own[part]) for part in _ARRAYS},
        }
        # Rows by day have a weekday pattern that is not yet known, and so a noise that has to be estimated.
        noise = f"{name}_noise" if spacing == 7 else dist.LogNormal(np.log(0.07), 1.0)
        truncation: Any = np.diff(own["by_age"], prepend=0, append=1)
        if own["lateness"]:
            params[f"{name}_lateness"] = dist.LogNormal(np.float64(0), np.float64(own["lateness"]))
            params[f"{name}_by_age"], truncation = np.array(own["by_age"]), late_reports(name)
        observe[f"new_{name}"] = NegativeBinomial(
            "H -> D" if name == "deaths" else "E -> I",
            dispersion=noise,
            fraction=f"{name}_reported",
            delay=None if name == "deaths" else course.timings.until(name),
            truncation=truncation,
            summed=True,
            period=spacing,
        )
    background = Background(
        published=published,
        known_until=published.index[-1],
        prepare=prepare or partial(default_problem, **options),
        recipe=recipe,
        unpublished={f"new_{name}": lost_counts(published[name]) for name in course.measures},
        meanings=_meanings(recipe),
    )
    return Problem(surveillance(), rows, params, observe, start=start, background=background)


def _meanings(recipe: dict[str, Any]) -> dict[str, str]:
    lead, places = term(next(iter(recipe["measures"]))), recipe["places"]
    meanings: dict[str, str] = {
        "": tr(
            "The disease is taken to be {disease}. People pass from susceptible (S) to exposed (E) and infectious (I). "
            "They then recover (R), or are fatally ill (H) and die (D). Transmission follows the {measure}. How it "
            "goes on is learnt from {history} and the disease's usual course.",
            disease=DISEASES[recipe["options"]["disease"]].name,
            measure=lead,
            history=tr_n("this place's history", "the history of {n} places", max(places, 1)),
        ),
        "N": tr("population"),
        "latent_days": tr("days from infection to being infectious"),
        "infectious_days": tr("days infectious"),
        "dying_days": tr("days from the end of infectiousness to a reported death"),
        "earlier_cases": tr("{measure} in the year before the fitted period that give immunity", measure=lead),
        "least_reporting": tr("least share of infections among the {measure}", measure=lead),
        "usual_fatality": tr("deaths for each event of the first measure, where none are reported"),
        "reporting_odds": tr("odds that an infection is among the {measure}, beyond the least share", measure=lead),
        "volatility": tr("how far the future strays, against the usual"),
    }
    for name in recipe["measures"]:
        own = term(name)
        meanings |= {
            f"{name}_start": tr("{measure} a week at the start", measure=own),
            f"{name}_growth_start": tr("weekly growth of {measure} at the start", measure=own),
            f"{name}_lateness": tr(
                "odds that recent {measure} are still to be reported, against those expected", measure=own
            ),
            f"new_{name}_dispersion": tr("noise in reported {measure}", measure=own),
        }
    return meanings
