"""The dates of a table's rows: from its cells, its header or its title."""

import dataclasses
import re

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax.data import dates
from epijax.data.layouts import TABNET
from epijax.data.options import Options, option, shown
from epijax.data.scan import Scan


def is_weekly(days: pd.Series | pd.DatetimeIndex) -> bool:
    numbers = np.unique(days.to_numpy().astype("datetime64[D]").astype(int))
    return len(numbers) > 1 and not (np.diff(numbers) % 7).any()


def parse(when: pd.Series, scan: Scan, options: Options, notes: list[str]) -> pd.Series:
    """The dates of cells of `scan`'s table, or of its headers if it is wide; NaT for what is none."""
    columns = scan.columns
    if columns.days:
        first = columns.header[columns.days[0]]
        weekly = first if dates.is_week(first) or re.fullmatch(r"\d{6}", first) else ""
    else:
        weekly = columns.header[columns.roles["week"]] if columns.time == "week" else ""
    if columns.layout is TABNET and dates.has_no_year(when):
        # Weeks without a case have no column, so a long step is no sign of a new year.
        years = [options.year] if options.year else _years_in_title(scan)
        when = f"{years[0]} " + when if len(years) == 1 else when
    if columns.layout.weeks and not options.weeks:
        options = dataclasses.replace(options, weeks=columns.layout.weeks)
    usual = columns.layout.date_order
    return dates.parse(when, scan.date_texts, weekly=weekly, usual=usual, options=options, notes=notes)


def _years_in_title(scan: Scan) -> list[int]:
    return sorted({int(year) for year in re.findall(r"\b(?:19|20)\d\d\b", " ".join(scan.table.header.period))})


def dates_of(when: pd.Series, series: list[pd.Series], scan: Scan, options: Options, notes: list[str]) -> pd.Series:
    """As `parse`, refusing what is no date. Years that are not written are counted within each of the `series`."""
    if dates.has_no_year(when):
        if scan.columns.layout is TABNET and len(_years_in_title(scan)) > 1:
            _refuse_added_years(scan, options)
        days = pd.Series(pd.NaT, when.index, "datetime64[ns]")
        for at in when.groupby([s.to_numpy() for s in series] or np.zeros(len(when))).indices.values():
            days.iloc[at] = parse(when.iloc[at], scan, options, notes).to_numpy()
    else:
        days = parse(when, scan, options, notes)
    if days.isna().any():
        bad = when[days.isna().to_numpy()]
        where = "The header" if scan.columns.days else f"Line {bad.index[0]}"
        raise EpijaxError(
            f"{where} has {shown(bad.iloc[0])[:40]!r}, which is not a date or a week, or not in the order of the "
            f"others. Correct it, or check {option('date_column')} and {option('date_order')}."
        )
    return days


def _refuse_added_years(scan: Scan, options: Options) -> None:
    headers = [scan.columns.header[count.at] for count in scan.columns.counts.values()]
    if headers != [str(options.year)]:
        raise EpijaxError(
            "The title names several years, whose weeks TabNet has added together. Export one year, or put the years "
            f"in the rows. If each has a column, give it as {option('cases_column')} and as {option('year')}."
        )


def all_days(scan: Scan, options: Options) -> pd.DatetimeIndex:
    """The dates of all the table's rows up to today, oldest first; none if they cannot be told apart from a place."""
    when = scan.written_dates
    try:
        days = pd.DatetimeIndex([] if dates.has_no_year(when) else parse(when, scan, options, []))
    except EpijaxError:
        days = pd.DatetimeIndex([])
    return days[days <= pd.Timestamp.now()].unique().sort_values()
