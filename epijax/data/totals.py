"""Rows of counts to one running total a day."""

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import dated, tr
from epijax._words import term
from epijax.data import words
from epijax.data.labels import are_many
from epijax.data.options import on_days, option, shown


def running_total(rows: pd.DataFrame, measure: str, kind: str, repeats: str | None, notes: list[str]) -> pd.Series:
    """The total of `measure` by date, over all parts."""
    table = _one_a_day(rows, measure, kind, repeats, notes)
    if kind == "incident":
        total = table.sum(axis=1).cumsum()
        notes.append(
            tr(
                "Totals of {measure} are the sum of the new counts from {day}.",
                measure=term(measure),
                day=dated(total.index[0], "figures"),
            )
        )
        if len(blank := pd.Index(rows["date"]).difference(total.index)):
            notes.append(
                tr(
                    "New {measure} are blank {days}, so later totals lack whatever occurred then.",
                    measure=term(measure),
                    days=on_days(blank),
                )
            )
    else:
        carried = table.ffill()
        total = carried.sum(axis=1)
        if len(gaps := total.index[(np.isnan(table.to_numpy()) & ~np.isnan(carried.to_numpy())).any(axis=1)]):
            notes.append(
                tr(
                    "Some of the summed places or groups gave no {measure} {days}; their last totals were used.",
                    measure=term(measure),
                    days=on_days(gaps),
                )
            )
    if (np.abs(total.to_numpy() - total.to_numpy().round()) > 1e-6).any():
        notes.append(
            tr(
                "Some {measure} are not whole numbers. If they should be, check {option}.",
                measure=term(measure),
                option=option("decimal"),
            )
        )
    return total


def as_published(rows: pd.DataFrame, name: str, repeats: str | None, notes: list[str]) -> pd.Series:
    """A column by date, added over the parts on the dates when all of them have it."""
    table = _one_a_day(rows, name, "level", repeats, notes)
    if rows["part"].nunique() > 1 and (words.is_rate(name) or (table.fillna(0) % 1 != 0).any(axis=None)):
        raise EpijaxError(
            f"{shown(name)!r} is not a count, so it cannot be added over places or groups. Read one of them at a time."
        )
    return table.sum(axis=1, min_count=rows["part"].nunique())


def _one_a_day(rows: pd.DataFrame, measure: str, kind: str, repeats: str | None, notes: list[str]) -> pd.DataFrame:
    """`measure` with a row for each date and a column for each part."""
    keys = ["date", "part"]
    known = rows[measure].notna().to_numpy()
    days, parts = pd.DatetimeIndex(rows["date"].to_numpy()[known]), rows["part"].to_numpy()[known]
    if len(days) and days.is_unique and (parts == parts[0]).all():  # The usual case, and many times quicker.
        return pd.DataFrame(rows[measure].to_numpy()[known], days).sort_index()
    rows = rows.loc[known, [*keys, "file", measure]]
    repeated = rows["date"][rows.duplicated(keys)]
    if repeats == "sum":
        rule = tr("the rows were added")
    elif repeats == "last":
        rule = tr("the last row was kept")
    else:
        rows = rows.drop_duplicates([*keys, measure])
        _check_are_bulletins(rows, measure, kind)
        repeats = "sum" if kind == "incident" else "last"
        rule = tr("identical rows were counted once")
        if rows.duplicated(keys).any():
            others = tr("the last was kept") if repeats == "last" else tr("all were added")
            rule = tr("{rule}, and of different {measure} {others}", rule=rule, measure=term(measure), others=others)
    if len(repeated):
        notes.append(tr("Dates are repeated {days}; {rule}.", days=on_days(repeated), rule=rule))
    grouped = rows.groupby(keys)[measure]
    return (grouped.sum() if repeats == "sum" else grouped.last()).unstack("part")


def _check_are_bulletins(rows: pd.DataFrame, measure: str, kind: str) -> None:
    """A few dates with several counts have had a second bulletin. Many are groups that no column names."""
    keys = ["date", "part"]
    differing = rows[rows.duplicated(keys)].drop_duplicates(keys)
    many = are_many(len(differing), len(rows.drop_duplicates(keys)))
    between_files = rows.drop_duplicates([*keys, "file"]).duplicated(keys).any()
    if between_files and (many or kind == "incident"):
        raise EpijaxError(
            f"The files give different {measure} {on_days(differing['date'])}. Read them one at a time; "
            f"or, if each is a newer copy of the one before, give {option('repeats', 'last')}."
        )
    if many:
        raise EpijaxError(
            f"There are several rows with different {measure} {on_days(differing['date'])}, and no column of labels "
            f"tells them apart. Add one. If they are all of one place and source, and none is a total of others, give "
            f"{option('repeats', 'sum', 'last')}."
        )
