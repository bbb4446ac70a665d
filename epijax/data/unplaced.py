"""A table that names no place is taken to be of the one that was asked for, unless something in it says otherwise."""

import re
from pathlib import PurePath

from epijax._errors import EpijaxError
from epijax.data import dates, ibge, words
from epijax.data.atlas import Choice
from epijax.data.columns import heads_place
from epijax.data.header import shape
from epijax.data.labels import Labelled
from epijax.data.layouts import TABNET
from epijax.data.options import listed, option, shown
from epijax.data.tables import Table

_LEAVE_OUT = "If the file is all of one place, leave out --place."
_ABOUT_THE_ROW = re.compile(r"\b(status|situacao|by|type|tipo|format|language)\b")
_NO_NAMES = {"true", "false", "yes", "no", "sim", "nao", "final", "ok"}


def check_table(table: Table, choice: Choice) -> None:
    """By its name, its title and its header."""
    columns, name = table.columns, str(choice.name)
    stem = PurePath(table.member.name).name.partition(".")[0]
    counted = [columns.header[count.at] for count in columns.counts.values()]
    numeric = [columns.header[at] for at in columns.others if at not in columns.texts]
    own = [cell for cell in numeric if _speaks_of(cell, name)]
    whole = [cell for cell in counted if words.key(cell) in words.TOTALS or ibge.find(cell)]
    coded = [cell for cell in columns.header if re.fullmatch("[A-Z]{2}", cell)]
    whole += [cell for cell in counted if cell in coded and len(coded) > 3]
    if any(_speaks_of(cell, name) for cell in counted):
        return
    if columns.line_list:
        reason = f"for no column is known to hold places. Give {option('place_column')}. {_LEAVE_OUT}"
    elif own:
        reason = f"but a column of its own, which is not read. Give {option('cases_column', shown(own[0]))}."
    elif len(stem) > 3 and choice.unit and ibge.find(stem) not in (None, choice.unit):
        reason = f"and by its name {table.member.name} is of another. {_LEAVE_OUT}"
    elif columns.layout is TABNET and words.key(name) not in words.key(" ".join(table.header.title)):
        reason = f"nor has its title. {_LEAVE_OUT}"
    elif whole and len(columns.others) > 2 and columns.layout is not TABNET:
        reason = f"and {shown(whole[0])!r} seems to be another's column, or that of all places. {_LEAVE_OUT}"
    else:
        return
    raise EpijaxError(f"The file has no place {name!r} among its rows, {reason}")


def _speaks_of(heading: str, place: str) -> bool:
    return heads_place(heading, place) or (len(place) > 3 and words.key(place) in words.key(heading))


def check_rows(table: Labelled, choice: Choice) -> None:
    """By its other columns: one that tells rows apart, or that has one name or code throughout, may hold places."""
    rows, columns = table.rows, table.columns
    for at in table.free:
        heading, labels = columns.header[at], rows[at].unique()
        if words.about(heading) not in (None, "place") or table.role(at) not in (None, "place"):
            continue
        name = shape(labels[0]) == "text" and not _ABOUT_THE_ROW.search(words.phrase(heading))
        name = name and words.key(labels[0]) not in _NO_NAMES and not dates.is_weekday(labels[0])
        code = words.is_identifier(heading) and len(rows) > 1 and bool(labels[0].strip("0. "))
        constant = (name or code) and (len(labels) == 1 or words.about(heading) == "place")
        if constant or at in table.telling():
            held = "" if columns.personal else f" It holds: {listed(labels, 12, '; ')}."
            raise EpijaxError(
                f"The file has no place {choice.name!r}. Its column {shown(heading)!r} may name others.{held} "
                f"If so, choose one and give {option('place_column', shown(heading))}. {_LEAVE_OUT}"
            )
