"""Whether counts are running totals or new counts."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import joined, tr
from epijax._words import term
from epijax.data import words
from epijax.data.headings import Heading
from epijax.data.options import Options, option


class Look(NamedTuple):
    kind: str | None
    sure: bool  # There are enough changes to tell; without a kind, to tell that these are no totals.


def look(rows: pd.DataFrame, measure: str) -> Look:
    """Whether the values behave as totals or as new counts."""
    known = rows[measure].notna().to_numpy()
    part, date, values = (rows[name].to_numpy()[known] for name in ("part", "date", measure))
    order = np.lexsort((date, part))
    part, date, values = part[order], date[order], values[order]
    last = np.r_[(part[1:] != part[:-1]) | (date[1:] != date[:-1]), True][: len(part)]  # Of a repeated date's rows.
    series = np.split(values[last], np.flatnonzero(np.diff(part[last])) + 1)
    steps = np.concatenate([np.diff(one) for one in series])
    ups, downs = (steps > 0).sum(), (steps < 0).sum()
    risen, fallen = steps[steps > 0].sum(), -steps[steps < 0].sum()
    far_below_peak = sum((one < 0.8 * np.maximum.accumulate(one)).sum() for one in series) / max(last.sum(), 1)
    slight = downs <= max(1, 0.1 * len(steps)) and fallen <= 0.1 * risen
    brief = downs <= 0.2 * ups and far_below_peak <= 0.05 and downs <= max(1, 0.05 * len(steps))
    if slight or brief:
        return Look("cumulative", ups >= 5)
    restless = downs >= 3 and downs >= 0.25 * (ups + downs) and fallen >= 0.3 * risen
    return Look("incident" if restless and far_below_peak >= 0.2 else None, bool(restless))


def _together(own: Look, elsewhere: Look) -> Look:
    """A column is of one kind in all places. New counts can rise for weeks, but totals do not keep falling."""
    if not elsewhere.sure or (own == ("incident", True) and elsewhere.kind != "cumulative"):
        return own
    return Look(None, True) if elsewhere.kind == "cumulative" and own.sure and own.kind != "cumulative" else elsewhere


def decide(
    rows: pd.DataFrame,
    counts: Mapping[str, Heading],
    elsewhere: Callable[[str], Look],
    options: Options,
    notes: list[str],
) -> dict[str, str]:
    """For each measure, "cumulative" or "incident": as stated, or else as its values and its neighbours' show.

    `elsewhere` gives the look of a measure in the file's other places. A lesser measure that is unclear is left out.
    """
    seen = {name: _together(look(rows, name), elsewhere(name)) for name, count in counts.items() if not count.certain}
    unstated = [measure for measure in seen if counts[measure].kind is None]
    sure = {seen[measure].kind for measure in unstated if seen[measure].sure} - {None}
    needed = options.leading(counts)
    result = {}
    for measure, count in counts.items():
        kind = count.kind
        if measure in unstated:
            kind, certain = seen[measure]
            if not (certain and kind) and sure == {"incident"}:
                kind = "incident"
            elif kind is None and sure == {"cumulative"}:
                values = rows.sort_values("date")[measure].dropna()
                held = values.iloc[-1] >= 0.8 * values.max() and (values < values.cummax() / 2).mean() < 0.1
                kind = "cumulative" if held or measure not in words.MAIN else None
        elif kind == "cumulative" and seen.get(measure) == ("incident", True):
            kind = None
        unclear = tr(
            "The {measure} rise and fall in a way that leaves it unclear whether they are cumulative totals or "
            "new counts (daily or weekly)",
            measure=term(measure),
        )
        if kind:
            result[measure] = kind
        elif measure in needed:
            raise EpijaxError(f"{unclear}. Give {option('counts', 'cumulative', 'incident')}.")
        else:
            notes.append(tr("{reason}, so they were left out. Put 'total' or 'new' in their header.", reason=unclear))
    if {"cases", "deaths"} <= set(unstated) and result["cases"] != result["deaths"]:  # Daily counts can rise for weeks.
        raise EpijaxError(
            f"The cases look {result['cases']} but the deaths {result['deaths']}. Give "
            f"{option('counts', 'cumulative', 'incident')}; if they do differ, put 'total' and 'new' in the headers."
        )
    for kind, other, taken in (
        ("cumulative", "incident", tr("Taken as cumulative, because the counts seldom or never fall")),
        ("incident", "cumulative", tr("Taken as incident, because the counts often fall")),
    ):
        if guessed := [term(measure) for measure in unstated if result.get(measure) == kind]:
            notes.append(
                tr(
                    "{taken}: {measures}. If that is wrong, give {option}.",
                    taken=taken,
                    measures=joined(", ", guessed),
                    option=option("counts", other),
                )
            )
    return result
