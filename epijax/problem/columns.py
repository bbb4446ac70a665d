"""From a user's frame and observations to observed columns: what each row counts, and at which points of a run."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax._types import Values
from epijax.dynamics.copies import check_copies
from epijax.dynamics.labels import UNIT_DAYS
from epijax.dynamics.layout import layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.timeline import SAME_TIME, Timeline
from epijax.problem import cells, families, periods, rows as tabular
from epijax.problem.calendar import Calendar
from epijax.problem.channels import Channel, Rows, Settings
from epijax.problem.families import Family
from epijax.problem.kinds import RunningTotal, kind_of
from epijax.problem.observations import Observation
from epijax.problem.readings import Reading

_POINTS_IN_A_ROW = 8


@dataclass(frozen=True, eq=False)
class Column:
    """An observed column: how it is computed from a run, and its data."""

    channel: Channel
    rows: Rows
    ends: np.ndarray
    lengths: np.ndarray
    """The time at which each row ends, and the days before it that it covers."""
    period: float
    """The days that most of its rows cover."""
    running_total: RunningTotal
    """Whether each row repeats the events of those before it, which a likelihood would take for fresh evidence."""
    reading: Reading

    @property
    def family(self) -> Family:
        return self.channel.family

    @property
    def summed(self) -> bool:
        """Whether a row adds up days, as for a flow, or is the level on its day."""
        return self.channel.summed

    @property
    def is_share(self) -> bool:
        """Whether what it measures is a ratio or a proportion, whose strata do not add up."""
        if isinstance(self.family, families.Binomial):
            return True
        is_ratio = self.channel.over == "mean" and callable(self.channel.x)
        return not self.summed and not self.family.counts and (is_ratio or not (np.abs(self.values) > 1).any())

    @property
    def values(self) -> np.ndarray:
        """The data, NaN where a row is missing or left out."""
        return np.where(self.rows.known, self.rows.observed, np.nan)

    @property
    def has_value(self) -> np.ndarray:
        """For each row, whether it has one in any stratum."""
        return np.asarray(self.rows.known.reshape(len(self.ends), -1).any(axis=1))

    @property
    def censoring(self) -> np.ndarray:
        """-1 for a value that is known only to be at or under its limit, 1 for one at or over it, and else 0."""
        low, high = self.channel.limits_in(self.rows.others)
        return (self.values >= high).astype(int) - (self.values <= low)

    def points_needed(self) -> np.ndarray:
        """The times at which a run must be recorded for it."""
        channel = self.channel
        reads_flows = any(self.reading.flows_or_not)
        starts = self.ends - (channel.window * reads_flows if channel.over == "day" else self.lengths)
        return np.concatenate([self.ends, np.maximum(starts, 0), self.finer_points(self.ends[-1])])

    def finer_points(self, end: float) -> np.ndarray:
        """A delay or an average is taken over the run's points, for which whole weeks or years are too far apart."""
        channel, days = self.channel, UNIT_DAYS[self.reading.model.unit]
        sums_flows = channel.summed and all(self.reading.flows_or_not)
        settings = channel.settings
        varies = settings.fraction in dict(self.reading.model.schedules)
        if days <= 1 or not (
            settings.delay or settings.truncation or varies or (channel.over != "day" and not sums_flows)
        ):
            return np.zeros(0)
        each = 7 if days == 7 else min(math.ceil(_POINTS_IN_A_ROW / min(self.period, 1) - 0.01), round(days))
        return np.arange(math.floor(end * each) + 1) / each

    def on(self, timeline: Timeline) -> "Column":
        """Placed on a timeline that has the points it needs."""
        channel = self.channel
        points, weights = tabular.points_of(timeline, self.ends, None if channel.over == "day" else self.lengths)
        pointwise = not timeline.between or self.reading.is_pointwise(channel.summed)
        if not pointwise and channel.over == "mean":
            raise EpijaxError(
                f"{channel.column!r} is a running sum or the like, and cannot be averaged over times that are not "
                "whole. Leave period= out, or keep the sum in a compartment of the model."
            )
        channel = replace(channel, even=tabular.even_spacing(points, weights, channel.summed), pointwise=pointwise)
        return replace(self, channel=channel, rows=self.rows._replace(points=points, weights=weights))


class Source(NamedTuple):
    """What all the columns of a problem are built from. `params` has a stand-in for each estimate."""

    data: pd.DataFrame
    calendar: Calendar
    model: Model
    params: Values
    reported_until: float


def timeline_for(columns: Collection[Column]) -> Timeline:
    return Timeline.through(*(column.points_needed() for column in columns))


def build_column(
    name: str, how: Observation, settings: Settings, source: Source, known_lengths: np.ndarray | None
) -> Column:
    """The column `name` of the data, not yet placed `on` a timeline."""
    data, calendar, model, params, reported_until = source
    days = calendar.row_days
    values, layout = tabular.column_values(data, name, model.strata), layout_of(model, shapes_of(params))
    family, others = cells.traced_family(name, how, settings, values, data, model, params)
    others = cells.filled_in(name, how, values, others, data, calendar)
    values = cells.checked(name, how, family, values, others, calendar)
    total = tabular.running_total(data, name)
    totals = tabular.column_values(data, total, model.strata) if total else None
    lengths = periods.lengths_of(values, days, how.period, totals) if known_lengths is None else known_lengths
    reading = Reading(name, how.x, model, layout, params, math.ceil(days[-1]))
    over, running_total = kind_of(how, reading, data, values, lengths)
    if others.keys() - {*how.limits, settings.noise}:  # Out of so many trials, say: each row is a sample of its own.
        running_total = "no"
    known = ~np.isnan(values)
    if over != "day":
        if how.period is None and known_lengths is None:
            periods.check_default(name, values, days, lengths)
        periods.check_overlap(name, known, days, lengths)
        _leave_out_early(name, known, days < lengths - SAME_TIME, model.unit)
    if over == "sum" and not how.replicates:
        periods.check_repeats(name, known, calendar)
    if values.ndim == 1:
        check_copies(model, params, f"{name!r} would be matched to their sum", "give a prior, or fit each in turn")
        if isinstance(family, families.Binomial) and reading.is_by_stratum():
            raise EpijaxError(
                f"{name!r} is one column, but its share is given for each stratum, and those do not add up. Sum over "
                "the strata inside the function, as in run['R'].sum(axis=1) / p.N.sum(), or give a column for each."
            )

    reported = known.reshape(len(days), -1).any(axis=1)
    usual = np.median(lengths[reported] if reported.any() else lengths).astype(lengths.dtype).item()
    period = usual if over != "day" else calendar.step if (days[reported] % 1).any() else 1
    channel = Channel(
        column=name,
        family=family,
        x=how.x,
        over=over,
        window=0 if over == "sum" and family.built_in else period,
        stratified=values.ndim > 1,
        settings=settings,
        first_weekday=_first_weekday(name, calendar, period) if settings.weekday else None,
        limits=how.limits,
        largest_limit=0,
    )
    until = None if settings.truncation is None else np.asarray(reported_until, float)
    rows = Rows(np.where(known, values, 1.0), known, days[:, None], np.ones((len(days), 1)), others, until)
    channel = cells.with_largest_limit(channel, rows)
    cells.check_support(channel, rows, model, params, calendar)
    return Column(channel, rows, days, lengths, period, running_total, reading)


def _first_weekday(name: str, calendar: Calendar, period: float) -> int:
    """Monday is 0. Without dates, it is the day that ends at `t = 1`."""
    if calendar.unit != "day" and period * UNIT_DAYS[calendar.unit] > 1 + 1e-6:
        raise EpijaxError(f"weekday= needs rows by the day, and those of {name!r} cover more. Leave it out.")
    if calendar.start is None:
        return -1
    if calendar.start != calendar.start.normalize():
        raise EpijaxError(f"For the weekday= of {name!r}, time must count from a midnight. Give such a start=.")
    return calendar.start.weekday() - calendar.by_clock


def _leave_out_early(name: str, known: np.ndarray, early: np.ndarray, unit: str) -> None:
    if known[early].any():
        warn(
            f"The first row of {name!r} is left out: it counts {unit}s before {unit} 0. To use it, give a start= "
            "one whole interval before it, or number the rows from the end of the first interval."
        )
    known[early] = False
