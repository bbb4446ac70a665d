"""Where a forecast stands in its wave, and in its season."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax.surveillance.briefing import Weekly
from epijax.surveillance.routines import last_trough

_WAVE = 0.5
"""The least that a wave stands out, on the logarithmic scale: by two thirds."""
_TURN = 0.15
"""After a wave has fallen, a rise of this much may be the next."""
_CHANCE_EVENTS = 20
"""Added to each week before the logarithm, so that chance among few events makes no wave."""
_LONG_AGO = 12
"""Weeks."""
_MOST_SEASONS, _FEWEST_WEEKS, _MOST_MISSING = 12, 8, 0.1


class Peak(NamedTuple):
    """Of the present wave."""

    passed: float
    within: float
    later: float
    """These three are the chances that it is in the data, in the forecast, or in its last week or beyond."""
    so_far: pd.Series
    """The wave's past weeks."""
    week: pd.Timestamp | None
    heights: np.ndarray
    """If it is within the forecast: its likeliest week, and draws of what is reported at the peak."""

    @property
    def is_over(self) -> bool:
        """Whether it is so far behind that the question is no longer of this wave."""
        return self.passed > 0.95 and len(self.so_far) - self.so_far.argmax() > _LONG_AGO


def peak_of(own: Weekly) -> Peak | None:
    """None if no wave stands out. The time of a peak is that of the expected counts, as noise would make false ones."""
    past, coming = own.completed.iloc[-52:].interpolate().dropna(), own.coming[0].to_numpy()
    course = pd.Series([*past, *np.median(coming, axis=0)]).rolling(3, center=True, min_periods=1).mean()
    smooth = np.log(course.to_numpy() + _CHANCE_EVENTS)
    start = _start_of_wave(smooth, len(past))
    if np.ptp(smooth[start:]) < _WAVE:
        return None
    so_far, expected = past.iloc[start:], own.expected[0].to_pandas()
    unfitted = so_far[so_far.index < expected.columns[0]].to_numpy().max(initial=0)
    paths = expected.loc[:, so_far.index[0] if len(so_far) else None :].to_numpy()
    ahead = np.where(paths.max(axis=1) > unfitted, paths.argmax(axis=1) - (paths.shape[1] - own.weeks), -1)
    within = (ahead >= 0) & (ahead < own.weeks - 1)
    week = own.coming.get_index("date")[np.bincount(ahead[within]).argmax()] if within.any() else None
    later = np.mean(ahead == own.weeks - 1)
    return Peak((ahead < 0).mean(), within.mean(), later, so_far, week, coming[within, ahead[within]])


def _start_of_wave(smooth: np.ndarray, past: int) -> int:
    """The last trough. Only the first so many weeks are `past`."""
    start = last_trough(smooth, _WAVE)
    top = start + smooth[start:].argmax()
    low = top + smooth[top:].argmin()
    if smooth[top] - smooth[low] >= _WAVE and smooth[-1] - smooth[low] >= _TURN:
        start = int(low)
    return min(start, max(past - 1, 0))


class Seasons(NamedTuple):
    weeks: pd.DataFrame
    """Counts by the week's number in the season, with a column for each season's first day. The last is this one."""
    now: int
    """The number of the last week."""

    @property
    def totals(self) -> pd.Series:
        """Of each season up to that week. NaN if more than a few weeks are missing."""
        sums = self.weeks.interpolate(limit_area="inside").loc[: self.now].sum()
        return sums.where(self.weeks.loc[: self.now].isna().mean() <= _MOST_MISSING)

    def is_whole(self, start: pd.Timestamp) -> bool:
        return bool(self.weeks[start].isna().mean() <= _MOST_MISSING)


def seasons_of(past: pd.Series) -> Seasons | None:
    """None if no earlier season has this week. A season starts with the month that is usually the lowest."""
    known = past.dropna()
    if known.empty or (past.index[-1] - known.index[0]).days < 364:
        return None
    # Against the year around, so that the small start of a long rise is not taken for a season's low.
    level = np.log1p(known.clip(lower=0))
    relative = (level - level.rolling("364D", center=True).mean()).clip(lower=-2)
    month = int(relative.groupby(known.index.month).mean().idxmin())
    starts = pd.DatetimeIndex([pd.Timestamp(day.year - (day.month < month), month, 1) for day in past.index])
    numbers = (past.index - starts).days // 7
    table = past.set_axis(pd.MultiIndex.from_arrays([numbers, starts])).unstack().reindex(range(53))
    table = table.loc[:, (table.count() >= _FEWEST_WEEKS) | (table.columns == starts[-1])]
    found = Seasons(table.iloc[:, -_MOST_SEASONS:], int(numbers[-1]))
    return found if found.weeks.iloc[found.now :, :-1].notna().any(axis=None) else None
