"""What each column of a header holds."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath

from epijax._errors import EpijaxError
from epijax._language import tr
from epijax.data import ibge, layouts, measures, words
from epijax.data.header import Header, position
from epijax.data.layouts import Layout
from epijax.data.measures import Count
from epijax.data.options import Options, listed, option, shown
from epijax.data.roles import NAME_ROLES, PLACE_ROLES, place_roles, time_roles
from epijax.data.words import key

_FEWEST_ONES = 10


class NoCounts(EpijaxError):
    """A table with dates, but nothing that is known to be counts."""


@dataclass(frozen=True)
class Columns:
    header: list[str]
    layout: Layout
    roles: dict[str, int]
    texts: frozenset[int]  # The columns that hold words in the first rows.
    days: list[int] = field(default_factory=list)  # In a wide table, those that are headed by dates or weeks.
    counts: dict[str, Count] = field(default_factory=dict)
    value: Count | None = None  # Counts whose header does not say of what: the rows' labels or the file's name must.
    kept: dict[str, int] = field(default_factory=dict)  # Those that the user wants as they are.
    where: dict[int, dict[str, str]] = field(default_factory=dict)  # For each, the labels to keep, and as typed.
    line_list: bool = False
    spread: list[int] = field(default_factory=list)  # Those that are each a place. `header` then gains one for it.
    lesser: frozenset[int] = frozenset()  # Those of places that lie within the ones that are read.
    all_ones: bool = False  # Each of the first rows counts one, as in a line list.

    @property
    def place_roles(self) -> dict[str, int]:
        return {role: self.roles[role] for role in PLACE_ROLES if role in self.roles}

    @property
    def time_roles(self) -> list[int]:
        """The columns that date a row, the largest unit first."""
        return [self.roles[role] for role in ("year", "month", self.time) if role in self.roles]

    @property
    def time(self) -> str:
        return "date" if "date" in self.roles else "week"

    @property
    def time_source(self) -> str:
        return tr("the header") if self.days else repr(shown(self.header[self.roles[self.time]]))

    @property
    def has_counts(self) -> bool:
        return bool(self.counts or self.value or self.kept)

    @property
    def personal(self) -> bool:
        """Whether each row may be about a person, so that its cells must not be shown."""
        return not self.has_counts or self.all_ones or "person" in map(words.about, self.header)

    @property
    def counted(self) -> list[int]:
        """The columns of counts."""
        return [count.at for count in (*self.counts.values(), self.value) if count]

    @property
    def others(self) -> list[int]:
        """The columns that are not accounted for."""
        used = {*self.roles.values(), *self.days, *self.spread, *self.counted, *self.kept.values()}
        return [at for at in range(len(self.header)) if at not in used]

    @property
    def stored(self) -> list[int]:
        """The columns that are needed of a row beside its place and date. Of a line list, none is even read."""
        unused = {*self.place_roles.values(), *(() if self.days else self.time_roles)}
        unused |= {*(self.others if self.layout.repeats else ()), *self.spread[1:]}
        needed = (at for at in range(len(self.header)) if at not in unused or at in self.kept.values())
        return [] if self.line_list else list(needed)

    def holds_names(self, at: int) -> bool:
        """Whether a column has words or codes, and not amounts."""
        return at in self.texts or words.is_identifier(self.header[at])

    def may_name_places(self, at: int) -> bool:
        """Whether a column that is not accounted for has names, and no header that rules places out."""
        possible = ("place",) if self.personal else (None, "place")
        return self.holds_names(at) and words.about(self.header[at]) in possible

    @cached_property
    def abroad(self) -> bool:
        headers = " ".join(key(self.header[at]) for at in self.place_roles.values())
        return self.layout.abroad or bool(words.ABROAD.search(headers))


def identify(header: Header, name: str, options: Options, *, need_counts: bool = True) -> Columns:
    """Match a header with a layout, the words of plain tables and the user's options."""
    layout = _layout(header)
    roles = time_roles(header, name, layout, options)
    days = [] if roles.keys() & {"date", "week"} else header.days
    places, lesser = place_roles(header, layout, options)
    if days and days[0] > 0 and "year" not in roles and _first_column_names_places(header, layout, places, options):
        places = {role: at for role, at in places.items() if at} | {"place": 0}
    roles |= places
    where: dict[int, dict[str, str]] = {}
    for column, label in options.where:
        where.setdefault(header.position(column), {})[words.label(label)] = label
    columns = Columns(
        header.cells, layout, roles, frozenset(header.texts).difference(days), days, where=where, lesser=lesser
    )
    if options.counts == "rows" or (layout.line_list and not options.stated):
        return _as_line_list(columns, options)
    columns = _with_counts(columns, header, options)
    measured = options.measure or any(map(words.measure_in, [PurePath(name).name, *header.title]))
    if not (columns.has_counts or columns.place_roles):
        columns = _with_places_as_columns(columns, header, options, bool(measured), need_counts)
    if need_counts and not columns.has_counts:
        raise _no_counts(columns, header, name)
    return columns


def _layout(header: Header) -> Layout:
    names = set(header.names)
    for layout in layouts.LAYOUTS:
        if all(set(need.split("|")) & names for need in layout.signature.split()):
            return layout
    weeks = [cell for cell in (*header.cells, *header.column(0)) if re.fullmatch(r"Semana \d\d", cell)]
    return layouts.TABNET if len(weeks) > 1 and (header.period or header.days) else layouts.PLAIN


def _first_column_names_places(header: Header, layout: Layout, places: dict[str, int], options: Options) -> bool:
    """Whether a wide table's first column is one of places, and not of measures or ages, whatever its header."""
    cells = header.column(0)
    if places.keys() & NAME_ROLES:
        return layout is layouts.TABNET and 0 in places.values()
    if set(map(key, options.places or ())) & set(map(key, cells)):
        return True
    return words.about(header.cells[0]) in (None, "place") and not words.are_measures(set(cells))


def _as_line_list(columns: Columns, options: Options) -> Columns:
    if options.stated or options.keep or columns.days or columns.layout is layouts.TABNET:
        raise EpijaxError(
            f"With {option('counts', 'rows')} each row is one event, and no column of counts is read. "
            f"Say what the events are with {option('measure')}, and choose rows with {option('where')}."
        )
    own_date = re.search("obito|interna", key(columns.header[columns.roles[columns.time]]))
    if columns.layout.line_list and options.measure not in (None, "cases") and not (own_date or options.where):
        raise EpijaxError(
            f"Each row is a notified case, and only some are {options.measure}. Choose those with {option('where')}, "
            f"or give their own dates as {option('date_column')}."
        )
    return replace(columns, line_list=True)


def _with_counts(columns: Columns, header: Header, options: Options) -> Columns:
    kept = {header.cells[at]: at for name in options.keep if (at := position(header.cells, name)) is not None}
    if columns.days:
        return replace(columns, value=Count(columns.days[0], None), kept=kept)
    stated = {at for name in options.stated.values() if (at := position(header.cells, name)) is not None}
    if stated & set(columns.time_roles):
        raise EpijaxError(f"One column cannot hold both the dates and the counts. {header.listed}")
    for at in stated & columns.texts:
        if not header.has(at, "number"):
            raise EpijaxError(f"{shown(header.cells[at])!r} holds words, and not counts. {header.listed}")
    # What the user names as counts is counts, even under a header such as `pop`; what rows are chosen by is not.
    roles = {role: at for role, at in columns.roles.items() if at not in stated}
    taken = {*roles.values(), *columns.where.keys() - stated}
    headings = ["" if at in taken else cell for at, cell in enumerate(header.cells)]
    counts = measures.find(headings, columns.layout, options)
    numeric = [cell if header.has(at, "number") and at not in kept.values() else "" for at, cell in enumerate(headings)]
    value = None if counts else measures.find_one(words.VALUE, numeric, columns.layout, options)
    may_be_labels = value or (len(counts) == 1 and columns.texts - set(roles.values()))
    for name in () if may_be_labels else (*options.stated.values(), *options.keep):
        header.position(name)
    cells = [cell for count in (*counts.values(), value) if count for cell in header.column(count.at)]
    ones = len(cells) >= _FEWEST_ONES and set(cells) == {"1"}
    return replace(columns, roles=roles, counts=counts, value=value, kept=kept, all_ones=ones)


def _with_places_as_columns(
    columns: Columns, header: Header, options: Options, measured: bool, need_counts: bool
) -> Columns:
    """Take the columns of numbers for places, if one is headed by a place that was asked for or all are wanted."""
    days = Counter(header.column(columns.roles[columns.time]))
    most = max(days.values(), default=1)  # Rows on one date; so few different numbers are the codes of their groups.
    numeric = (at for at in columns.others if header.cells[at] and at not in columns.texts)
    spread = [at for at in numeric if most == 1 or len(set(header.column(at))) > most]
    named = any(heads_place(header.cells[at], place) for at in spread for place in options.places or ())
    # Tests or beds would pass for places too, so only a column of totals gives their sum.
    totalled = options.add_up and not options.places and any(key(header.cells[at]) in words.TOTALS for at in spread)
    everything = options.places is None or totalled or not need_counts or columns.layout is layouts.TABNET
    if not (named or (measured and everything and len(spread) > 1)):
        return columns
    roles = {role: at for role, at in columns.roles.items() if role != "population"} | {"place": len(header.cells)}
    return replace(columns, header=[*header.cells, "place"], roles=roles, value=Count(spread[0], None), spread=spread)


def heads_place(heading: str, place: str) -> bool:
    """Whether a header is a place's name, with or without a code before it."""
    code, _, name = heading.partition(" ")
    spellings = [heading, *([code, name] if code.isdigit() else [])]
    return any(key(text) == key(place) or (ibge.find(text) or False) is ibge.find(place) for text in spellings)


def _no_counts(columns: Columns, header: Header, name: str) -> NoCounts:
    sentences = [
        f"{name} has no column of counts that epijax knows. {header.listed}",
        f"Give {option('cases_column')}, {option('deaths_column')} or {option('admissions_column')}.",
    ]
    if rates := [cell for cell in header.cells if words.is_rate(cell)]:
        sentences.append(f"A rate is not a count: {listed(rates, 3)}.")
    if not columns.place_roles and len(set(columns.others) - columns.texts) > 1:
        sentences.append(f"If each column is a place, give {option('place')} and {option('measure')}.")
    days = header.column(columns.roles[columns.time])
    if len(set(days)) < len(days) or columns.texts:
        sentences.append(f"If each row is one person, give {option('counts', 'rows')}.")
    return NoCounts(" ".join(sentences))
