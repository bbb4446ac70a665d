"""A line list's rows, counted by date. No cell of it is quoted, for any of them may be about a person."""

from pathlib import PurePath

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import tr
from epijax._words import term
from epijax.data import timing, words
from epijax.data.atlas import Choice
from epijax.data.headings import Heading
from epijax.data.options import Options, option
from epijax.data.rows import Piece
from epijax.data.scan import Scan

_WORST_SHARE = 0.02  # Of the rows, so many may be beyond reading.
_LONGEST_WAIT = np.timedelta64(5 * 365, "D")


def piece(scan: Scan, choice: Choice, options: Options, notes: list[str]) -> Piece:
    tally, undated, malformed = scan.tally(choice.parts)
    if tally.empty:
        cause = "has the header's number of cells and a date" if malformed else "has a date"
        raise EpijaxError(f"None of the rows {cause}. Correct them, or check {option('date_column')}.")
    days = timing.parse(pd.Series(tally.index, dtype=object), scan, options, notes).to_numpy()
    counts, future = tally.to_numpy(), days > np.datetime64(pd.Timestamp.now())
    wrong = np.isnat(days) | (future & (counts[future].sum() < counts.sum() / 2)) | _far_too_early(days, counts)
    lost = int(counts[wrong].sum()) + malformed
    if lost > max(_WORST_SHARE * counts.sum(), 1) or wrong.all():
        raise EpijaxError(
            f"{lost:,} of {counts.sum() + malformed:,} rows have a date that is impossible, or more "
            f"cells than the header. Correct them, or check {option('date_column')} and {option('date_order')}."
        )
    if lost:
        notes.append(tr("Rows left out for an impossible date, or for too many cells: {n}.", n=lost))
    if undated:
        notes.append(tr("Rows left out for having no date: {n}.", n=undated))
    measure = options.measure or words.measure_in(PurePath(scan.table.member.name).name) or "cases"
    if measure != "cases":
        notes.append(
            tr(
                "Each dated row counts among the {measure}. If only some should, choose them with {option}.",
                measure=term(measure),
                option=option("where"),
            )
        )
    daily = pd.Series(counts[~wrong], days[~wrong], float).groupby(level=0).sum()
    values = pd.DataFrame(
        {"date": daily.index, "line": 0, "place": 0, "part": 0, "population": "", measure: daily.to_numpy()}
    )
    return Piece(scan, values, {measure: Heading("", 0, "incident", True)})


def _far_too_early(days: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The few dates that lie years before all the rest, as a mistyped year or a date of birth does."""
    order = np.argsort(days)[: (~np.isnat(days)).sum()]
    few = counts[order].cumsum()[:-1] <= max(_WORST_SHARE * counts.sum(), 1)
    gaps = np.flatnonzero((np.diff(days[order]) > _LONGEST_WAIT) & few)
    return np.asarray(days <= days[order[gaps[-1]]]) if len(gaps) and counts.sum() > 10 else np.zeros(len(days), bool)
