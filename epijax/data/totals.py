"""Rows of counts to one running total a day."""

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax.data.columns import Count
from epijax.data.options import on_days, option


def _apparent_kind(rows: pd.DataFrame, measure: str) -> tuple[str | None, bool]:
    """Whether the values behave as totals or as new counts, and whether there are enough changes to be sure."""
    ordered = rows.dropna(subset=measure).drop_duplicates(["part", "date"], keep="last").sort_values("date")
    by_part = ordered.groupby("part")[measure]
    steps = by_part.diff().dropna().to_numpy()
    ups, downs = (steps > 0).sum(), (steps < 0).sum()
    risen, fallen = steps[steps > 0].sum(), -steps[steps < 0].sum()
    far_below_peak = (ordered[measure] < 0.8 * by_part.cummax()).mean()
    slight = downs <= max(1, 0.1 * len(steps)) and fallen <= 0.1 * risen
    brief = downs <= 0.2 * ups and far_below_peak <= 0.05 and downs <= max(1, 0.05 * len(steps))
    if slight or brief:
        return "cumulative", ups >= 5
    if downs >= 3 and downs >= 0.25 * (ups + downs) and fallen >= 0.3 * risen and far_below_peak >= 0.2:
        return "incident", True
    return None, False


def kinds(rows: pd.DataFrame, counts: dict[str, Count], notes: list[str]) -> dict[str, str]:
    """For each measure, "cumulative" or "incident": as stated, or else as its values and its neighbours' show."""
    seen = {measure: _apparent_kind(rows, measure) for measure, count in counts.items() if not count.certain}
    unstated = [measure for measure in seen if counts[measure].kind is None]
    sure = {seen[measure][0] for measure in unstated if seen[measure][1]}
    result = {}
    for measure, count in counts.items():
        kind = count.kind
        if measure in unstated:
            kind, certain = seen[measure]
            values = rows.sort_values("date")[measure].dropna()
            if not certain and sure == {"incident"}:
                kind = "incident"
            elif kind is None and sure == {"cumulative"}:
                held = values.iloc[-1] >= 0.8 * values.max() and (values < values.cummax() / 2).mean() < 0.1
                kind = "cumulative" if held or measure not in ("cases", "deaths") else None
        elif kind == "cumulative" and seen.get(measure) == ("incident", True):
            kind = None
        if kind is None:
            raise EpijaxError(
                f"The {measure} rise and fall in a way that leaves it unclear whether they are cumulative totals or "
                f"new counts (daily or weekly). Give {option('counts', 'cumulative', 'incident')}."
            )
        result[measure] = kind
    if {"cases", "deaths"} <= set(unstated) and result["cases"] != result["deaths"]:  # Daily counts can rise for weeks.
        raise EpijaxError(
            f"The cases look {result['cases']} but the deaths {result['deaths']}. Give "
            f"{option('counts', 'cumulative', 'incident')}; if they do differ, put 'total' and 'new' in the headers."
        )
    for kind, other, reason in (
        ("cumulative", "incident", "seldom or never fall"),
        ("incident", "cumulative", "often fall"),
    ):
        if guessed := [measure for measure in unstated if result[measure] == kind]:
            notes.append(
                f"Taken as {kind}, because the counts {reason}: {', '.join(guessed)}. "
                f"If that is wrong, give {option('counts', other)}."
            )
    return result


def running_total(rows: pd.DataFrame, measure: str, kind: str, repeats: str | None, notes: list[str]) -> pd.Series:
    """The total of `measure` by date, over all parts."""
    table = _one_a_day(rows.dropna(subset=measure), measure, kind, repeats, notes).unstack("part")
    if kind == "incident":
        total = table.sum(axis=1).cumsum()
        notes.append(f"Totals of {measure} are the sum of the new counts from {total.index[0]:%Y-%m-%d}.")
        if len(blank := pd.Index(rows["date"]).difference(total.index)):
            notes.append(f"New {measure} are blank {on_days(blank)}, so later totals lack whatever occurred then.")
    else:
        carried = table.ffill()
        total = carried.sum(axis=1)
        if len(gaps := total.index[(table.isna() & carried.notna()).any(axis=1)]):
            notes.append(f"Some of the summed places gave no {measure} {on_days(gaps)}; their last totals were used.")
    if (np.abs(total - total.round()) > 1e-6).any():
        notes.append(f"Some {measure} are not whole numbers. If they should be, check {option('decimal')}.")
    return total


def _one_a_day(rows: pd.DataFrame, measure: str, kind: str, repeats: str | None, notes: list[str]) -> pd.Series:
    keys = ["date", "part"]
    repeated = rows["date"][rows.duplicated(keys)]
    if repeats == "sum":
        rule = "the rows were added"
    elif repeats == "last":
        rule = "the last row was kept"
    else:
        rows = rows.drop_duplicates([*keys, measure])
        differing = rows[rows.duplicated(keys)].drop_duplicates(keys)
        days = len(rows.drop_duplicates(keys))
        # A few are second bulletins. Many are more likely ages, sexes or places in a column that we do not know.
        if len(differing) > max(2, 0.2 * days) or len(differing) == days:
            raise EpijaxError(
                f"There are several rows with different {measure} {on_days(differing['date'])}. If a column tells "
                f"places or groups apart, give {option('place_column')}; otherwise {option('repeats', 'sum', 'last')}."
            )
        repeats = "last" if kind == "cumulative" else "sum"
        rule = "identical rows were counted once"
        if len(differing):
            rule += f", and of different {measure} " + ("the last was kept" if repeats == "last" else "all were added")
    if len(repeated):
        notes.append(f"Dates are repeated {on_days(repeated)}; {rule}.")
    grouped = rows.groupby(keys)[measure]
    return grouped.sum() if repeats == "sum" else grouped.last()
