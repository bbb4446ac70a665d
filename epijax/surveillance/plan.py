"""The recipe of a default problem: its rows, and every number that was learnt for it, as JSON."""

from typing import Any

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import dated, tr
from epijax._words import term
from epijax.surveillance.course import Course
from epijax.surveillance.diseases import Assumptions
from epijax.surveillance.outlook import Outlook, Place
from epijax.surveillance.recipes import stored
from epijax.surveillance.trends import FIRST_GROWTH_SD, FIRST_LEVEL_SD
from epijax.surveillance.weeks import FEWEST_ROWS, LONGEST_BRIDGED_GAP, Weeks, totals_of

RECIPE_VERSION = 2
"""A saved posterior is only valid for the model that made it. A change to what `default` and `course` make of a
recipe is a new version, beside which `saved` must keep the old."""
USUALLY_REPORTED = {"cases": 0.3, "admissions": 0.02, "deaths": 0.005}
"""Shares of infections, as orders of magnitude. They set how many are infected, and not what is reported."""
UNCOUNTED = 1e10
"""Stands for a population that is not known: immunity never builds up in so many."""
_LATE, _MOST_LATENESS = 0.05, 0.7
"""A share of the last week that is missing; and the standard deviation of the logarithm of its odds."""
_OUTBREAK_GROWTH_SD = 0.9
"""A series of a few days is most likely the start of an outbreak, which may double twice a week."""
_ROOM = 0.15
"""The most of the population that the fitted weeks and the likely next ones may infect, unless more are reported."""


def _checked(population: object) -> float:
    if population is None:
        raise EpijaxError("The data do not give the population. Add --population N (population= in Python).")
    if not isinstance(population, int | float | np.number) or not 0 < population < np.inf:
        raise EpijaxError(f"The population must be a positive number, not {population!r}.")
    return float(population)


def recipe_of(
    place: Place | None, frame: pd.DataFrame, population: float | None, assumed: Assumptions
) -> dict[str, Any]:
    """`place` is what `look_ahead` made of `frame`."""
    if totals_of(frame).empty:
        raise EpijaxError(
            "A forecast needs running totals named cases, admissions or deaths, by date. epijax data shows what was "
            "read. To forecast another count as if it were cases, name its column with --cases-column (cases_column=)."
        )
    population = _checked(population)
    if place is None:
        raise _too_short(totals_of(frame).index[-1], 0, 1)
    series, notes = place.series, [*frame.attrs.get("notes", ()), *place.series.notes]
    if frame.attrs.get("population") not in (None, population):
        notes.append(tr("The population that was given, {n}, is used instead.", n=round(population)))
    rows, spacing = _rows(place, assumed.window, notes)
    if rows.sum().max() > population:
        raise EpijaxError(
            f"{rows.sum().max():,.0f} events in the fitted window exceed the population of {population:,.0f}. "
            "Check --population."
        )
    course = Course(tuple(name.removeprefix("new_") for name in rows), assumed.disease.timings)
    weeks, lead = -(-len(rows) * spacing // 7), course.measures[0]
    least = (rows.iloc[:, 0].sum() + np.exp(place.outlooks[lead].centre).sum()) / (_ROOM * population)
    published = series.published[list(course.measures)]
    published.attrs = {"place": frame.attrs.get("place"), "notes": list(frame.attrs.get("notes", ()))}
    rows.attrs = {**published.attrs, "notes": notes}
    return {
        "version": RECIPE_VERSION,
        "options": {"population": population, **assumed.options()},
        **stored(published),
        "rows": stored(rows),
        "spacing": spacing,
        "weekly": series.weekly,
        "start": f"{series.end - pd.Timedelta(days=7 * (weeks + course.lead_in)):%Y-%m-%d}",
        "places": place.company,
        "least_reporting": float(min(least, 1)),
        "earlier_cases": float(np.nansum(series.measures[lead].counts[-weeks - 52 : -weeks])) if least < 1 else 0.0,
        "measures": {
            name: _numbers(series.measures[name], place.outlooks[name], weeks, course.lead_in, spacing)
            for name in course.measures
        },
    }


def _rows(place: Place, window: int, notes: list[str]) -> tuple[pd.DataFrame, int]:
    """The new counts to fit, and the days in a row."""
    series = place.series
    days, spacing = series.days, series.spacing
    length = min(days, window) // 7 if spacing == 7 else days
    dates = pd.date_range(end=series.end, periods=length, freq=f"{spacing}D", name="date")
    columns, most = {}, 0
    for name, own in series.measures.items():
        new = _last(own.whole_counts, length) if spacing == 7 else np.diff(own.daily)
        most = max(most, known := int(np.isfinite(new).sum()) if name in place.outlooks else 0)
        if known >= FEWEST_ROWS[spacing]:
            columns[f"new_{name}"] = new
        else:
            notes.append(tr("There are too few recent counts of {measure} to forecast them.", measure=term(name)))
    if not columns:
        raise _too_short(series.end, most, spacing)
    return pd.DataFrame(columns, dates), spacing


def _too_short(end: pd.Timestamp, known: int, spacing: int) -> EpijaxError:
    return EpijaxError(
        tr(
            "Up to {end} the data give new counts for only {known} recent {rows}, and a trend needs {fewest}. Use a "
            "file with a longer run of reports, at most {gap} days apart, or a later --until.",
            end=dated(end, "figures"),
            known=known,
            rows=tr("weeks") if spacing == 7 else tr("days"),
            fewest=FEWEST_ROWS[spacing],
            gap=LONGEST_BRIDGED_GAP,
        )
    )


def _last(values: np.ndarray, count: int, fill: float = np.nan) -> np.ndarray:
    return np.concatenate([np.full(count, fill), values])[len(values) :]


def _numbers(own: Weeks, outlook: Outlook, weeks: int, lead_in: int, spacing: int) -> dict[str, Any]:
    """One measure's priors. The fit starts from what the earlier weeks left known, and so ends where the filter did."""
    trends, before = outlook.trends, len(own.counts) - weeks - 1
    level, growth = [trends.seen[np.isfinite(trends.seen)][0], FIRST_LEVEL_SD], [0, FIRST_GROWTH_SD]
    if spacing == 1:
        growth = [0, _OUTBREAK_GROWTH_SD]
    if before >= 0 and np.isfinite(trends.level[before]):
        level = [trends.level[before], np.sqrt(trends.level_variance[before])]
        growth = [trends.growth[before], np.sqrt(trends.growth_variance[before])]
    # A forecast draws each day's noise apart, so weeks whose reports fall on few days need less of it.
    coming = trends.dispersion[-1] / np.mean(own.weekday**2)
    # Where much is still to come, the doubt about it is an estimate, so that the nowcast has it. The rest is noise.
    missing = np.where(np.isnan(own.whole_counts), 0, 1 - own.share)
    lateness = min(np.sqrt(own.doubt[-1]) / missing[-1], _MOST_LATENESS) if missing[-1] > _LATE else 0.0
    noise = trends.dispersion + np.maximum(own.doubt - (lateness * missing) ** 2, 0)
    numbers = {
        "lateness": lateness,
        "level": level,
        "growth": growth,
        "step_sizes": _last(trends.step, weeks, trends.step[0]),
        "dispersions": np.append(_last(noise, lead_in + weeks, coming), coming),
        "drift": outlook.drift,
        "spread": outlook.spread,
        "weekday": own.weekday,
        "by_age": own.by_age,
    }
    return {name: np.asarray(values, float).tolist() for name, values in numbers.items()}
