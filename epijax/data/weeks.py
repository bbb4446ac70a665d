"""Whether a weekly table's dates are the first or the last days of its weeks. A count is dated by its last day."""

import re

import epiweeks
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import dated, tr
from epijax.data import dates, timing, words
from epijax.data.columns import Columns
from epijax.data.options import Options, option
from epijax.data.rows import Piece

_STARTS = re.compile(
    r"\b(start\w*|begin\w*|commencing|ini|inicio|inizio|debut|w / c|week of$|semaine du|settimana dal|woche ab)\b"
    "|beginn|anfang|weekstart|dataini"
)
_ENDS = re.compile(r"\b(end|ending|ended|fim|fin|fine|final|termino)\b|weekend|wochenende")
_OF_ILLNESS = re.compile("sint|sympt|onset|erkrank")  # What starts in such a header is not a week.
_MONDAY, _SUNDAY = 0, 6
_REST_OF_WEEK, _NOTHING = pd.Timedelta(days=6), pd.Timedelta(0)


def shift(piece: Piece, days: pd.DatetimeIndex, incident: bool, options: Options, notes: list[str]) -> pd.Timedelta:
    """What to add to a piece's dates. `days` are all those of its table."""
    columns = piece.scan.columns
    if not dates.looks_like_date(piece.scan.written_dates.iloc[0]) and (columns.days or columns.time == "week"):
        return _NOTHING  # Numbered weeks are dated by their ends already.
    weekly = timing.is_weekly(days) or len(days) == 1
    if options.week_date == "start" and not weekly:
        raise EpijaxError(f"The dates are not whole weeks apart, so {option('week_date', 'start')} cannot be right.")
    if options.week_date or not weekly:
        return _REST_OF_WEEK if options.week_date == "start" else _NOTHING
    heading = "" if columns.days else words.phrase(columns.header[columns.roles[columns.time]])
    reason = tr("as the header says") if _STARTS.search(heading) and not _OF_ILLNESS.search(heading) else ""
    # A running total is of the day that it is dated by, unless the header says otherwise.
    if not reason and incident and len(days) > 2 and days[0].weekday() in (_SUNDAY, _MONDAY):
        reason = "" if _ENDS.search(heading) else _reason_to_start(piece, days[0], notes)
    if not reason:
        return _NOTHING
    notes.append(
        tr(
            "The dates are the first days of weeks, {reason}; each is moved to its week's last day. "
            "If that is wrong, give {option}.",
            reason=reason,
            option=option("week_date", "end"),
        )
    )
    return _REST_OF_WEEK


def _reason_to_start(piece: Piece, day: pd.Timestamp, notes: list[str]) -> str:
    """Why new counts on Sundays or Mondays are of the weeks that start then. If nothing tells, a note asks."""
    numbered = None if piece.week_numbers is None else _start_their_weeks(piece.week_numbers)
    if numbered is not None:
        return tr("as the weeks' numbers show") if numbered else ""
    if day.weekday() == _SUNDAY and _is_brazilian(piece.scan.columns):
        return tr("since Brazil's epidemiological weeks start on Sunday")
    notes.append(
        tr(
            "Each count is taken to be of the week that ends on its date, a {weekday}. Do the weeks start on these "
            "days? Then give {option}.",
            weekday=dated(day, "EEEE"),
            option=option("week_date", "start"),
        )
    )
    return ""


def _is_brazilian(columns: Columns) -> bool:
    headers = (words.key(columns.header[at]) for at in columns.place_roles.values())
    return columns.layout.country == "Brazil" or "code" in columns.roles or any(h.endswith("uf") for h in headers)


def _start_their_weeks(numbers: pd.Series) -> bool | None:
    """Whether the dates of the index are the first days of the weeks that they are numbered as; None if unclear."""
    starts, ends = [], []
    for day, text in numbers.iloc[:200].items():
        runs = re.findall(r"\d+", text.removesuffix(".0"))
        number = int(min(runs, key=len)[-2:]) if runs else None
        sunday = day.weekday() == _SUNDAY
        starts.append(number == (epiweeks.Week.fromdate(day.date()).week if sunday else day.isocalendar().week))
        ends.append(number == (day - pd.Timedelta(days=0 if sunday else 1)).isocalendar().week)
    return None if all(starts) == all(ends) else all(starts)
