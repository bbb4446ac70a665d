"""What each column of a header holds."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

from epijax._errors import EpijaxError, unknown
from epijax.data import dates, layouts, measures, words
from epijax.data.header import Header, shape
from epijax.data.layouts import Layout
from epijax.data.measures import Count
from epijax.data.options import Options, listed, option, shown
from epijax.data.words import key

NAME_ROLES = ("country", "state", "city", "place", "code")
PLACE_ROLES = (*NAME_ROLES, "country_id", "state_id", "city_id", "id", "short")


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
    place: str = ""  # The header of the counts, in a table with a column for each place.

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
    def has_counts(self) -> bool:
        return bool(self.counts or self.value or self.kept)

    @property
    def others(self) -> list[int]:
        """The columns that are not accounted for."""
        counts = [count.at for count in (*self.counts.values(), self.value) if count]
        used = {*self.roles.values(), *self.days, *counts, *self.kept.values()}
        return [at for at in range(len(self.header)) if at not in used]

    @property
    def stored(self) -> list[int]:
        """The columns that are needed of a row beside its place and date. Of a line list, none is even read."""
        unused = {*self.place_roles.values(), *(() if self.days else self.time_roles)}
        unused |= set(self.others if self.layout.repeats else ())
        needed = (at for at in range(len(self.header)) if at not in unused or at in self.kept.values())
        return [] if self.line_list else list(needed)

    def may_name_places(self, at: int) -> bool:
        """Whether a column that is not accounted for has words or codes, and no header that rules places out."""
        heading = self.header[at]
        return (at in self.texts or words.is_identifier(heading)) and words.about(heading) in (None, "place")

    @cached_property
    def abroad(self) -> bool:
        headers = " ".join(key(self.header[at]) for at in self.place_roles.values())
        return self.layout.abroad or bool(words.ABROAD.search(headers))


def identify(header: Header, name: str, options: Options, *, need_counts: bool = True) -> Columns:
    """Match a header with a layout, the words of plain tables and the user's options."""
    layout = _layout(header)
    roles = _time_roles(header, name, layout, options)
    days = [] if roles.keys() & {"date", "week"} else header.days
    roles |= place_roles(header, layout, options)
    if days and days[0] > 0 and not roles.keys() & {*NAME_ROLES, "year"} and _names_places(header, options):
        roles["place"] = 0
    where: dict[int, dict[str, str]] = {}
    for column, label in options.where:
        where.setdefault(_stated(header, column), {})[words.label(label)] = label
    texts = {at for at in range(len(header.cells)) if at not in days and "text" in map(shape, header.column(at))}
    columns = Columns(header.cells, layout, roles, frozenset(texts), days, where=where)
    if options.counts == "rows" or (layout.line_list and not options.stated):
        if options.stated or options.keep or days:
            raise EpijaxError(
                f"With {option('counts', 'rows')} each row is one event, and no column of counts is read. "
                f"Say what the events are with {option('measure')}, and choose rows with {option('where')}."
            )
        return replace(columns, line_list=True)
    columns = _with_counts(columns, header, options)
    if need_counts and not columns.has_counts:
        raise NoCounts(
            f"{name} has no column of counts that epijax knows. {_all_columns(header)} Give {option('cases_column')}, "
            f"{option('deaths_column')} or {option('admissions_column')}. "
            f"If each row is one person, give {option('counts', 'rows')}."
        )
    return columns


def _with_counts(columns: Columns, header: Header, options: Options) -> Columns:
    kept = {header.cells[at]: at for name in options.keep if (at := measures.position(header.cells, name)) is not None}
    if columns.days:
        return replace(columns, value=Count(columns.days[0], None))
    stated = [measures.position(header.cells, name) for name in options.stated.values()]
    # What the user names as counts is counts, even under a header such as `pop` or `city`.
    roles = {role: at for role, at in columns.roles.items() if at not in stated or at in columns.time_roles}
    headings = ["" if at in roles.values() else cell for at, cell in enumerate(header.cells)]
    counts = measures.find(headings, columns.layout, options)
    if set(stated) & set(roles.values()):
        raise EpijaxError(f"One column cannot hold both the dates and the counts. {_all_columns(header)}")
    numeric = [
        cell if "number" in map(shape, header.column(at)) and at not in kept.values() else ""
        for at, cell in enumerate(headings)
    ]
    value = None if counts else measures.find_one(words.VALUE, numeric, columns.layout, options)
    place = ""
    if options.place and not roles.keys() & NAME_ROLES:
        place, value = _place_as_column(headings, counts, options) or ("", value)
    if not (value or len(counts) == 1 and columns.texts - set(roles.values())):  # Or these may be the labels of rows.
        for name in (*options.stated.values(), *options.keep):
            _stated(header, name)
    return replace(columns, roles=roles, counts=counts, value=value, kept=kept, place=place)


def _all_columns(header: Header) -> str:
    return f"Its columns are: {listed(filter(None, header.cells), 30)}."


def _stated(header: Header, name: str) -> int:
    at = measures.position(header.cells, name)
    if at is None:
        raise unknown("column", name, map(shown, header.cells))
    return at


def _layout(header: Header) -> Layout:
    names = set(header.names)
    for layout in layouts.LAYOUTS:
        if all(set(need.split("|")) & names for need in layout.signature.split()):
            return layout
    weeks = [cell for cell in (*header.cells, *header.column(0)) if re.fullmatch(r"Semana \d\d", cell)]
    titled = any(key(line).startswith("periodo") for line in header.title)
    return layouts.TABNET if len(weeks) > 1 and (titled or header.days) else layouts.PLAIN


def _matches(header: Header, layout: Layout, role: str, taken: set[int]) -> list[int]:
    """The columns that fit the first of the role's patterns that any does."""
    names = header.names
    for pattern in layout.roles.get(role, words.ROLES[role]).split():
        if hits := [at for at, name in enumerate(names) if at not in taken and re.fullmatch(pattern, name)]:
            return hits
    return []


def _holds_dates(header: Header, at: int) -> bool:
    shapes = [shape(cell) for cell in header.column(at)]
    return shapes.count("date") > len(shapes) / 2


def _time_roles(header: Header, name: str, layout: Layout, options: Options) -> dict[str, int]:
    found = {
        role: hits for role in ("date", "week", "year", "month") if (hits := _matches(header, layout, role, set()))
    }
    roles = {role: hits[0] for role, hits in found.items()}
    if options.date_column:
        at = _stated(header, options.date_column)
        if header.days and not _holds_dates(header, at):
            return {}
        if options.weeks or at == roles.get("week"):
            roles.pop("date", None)
            roles["week"] = at
        else:
            roles["date"] = at
    elif header.days and not any(_holds_dates(header, roles[role]) for role in roles.keys() & {"date", "week"}):
        return {role: at for role, at in roles.items() if role == "year"}
    elif not roles.keys() & {"date", "week"} or len({header.names[at] for at in found.get("date", ())}) > 1:
        roles["date"] = _date_column(header, name, found.get("date"))
    by_day_of_month = "date" in roles and header.names[roles["date"]] in ("day", "dia", "jour", "tag", "giorno")
    return {role: at for role, at in roles.items() if role != "month" or by_day_of_month}


def _date_column(header: Header, name: str, named: list[int] | None) -> int:
    """The one column that holds dates, where no header says so."""
    dated = named or [
        at
        for at, cell in enumerate(header.cells)
        if words.about(cell) not in ("person", "copy") and _holds_dates(header, at)
    ]
    if len(dated) == 1:
        return dated[0]
    if dated:
        choices = listed(header.cells[at] for at in dated)
        raise EpijaxError(f"Several columns hold dates: {choices}. Choose with {option('date_column')}.")
    if header.cells[:1] == [""] and dates.are_in_step(header.column(0)):
        return 0  # The unnamed index that pandas and R write.
    raise EpijaxError(
        f"{name} has no header that names a date column. {_all_columns(header)} Give {option('date_column')}."
    )


def place_roles(header: Header, layout: Layout, options: Options) -> dict[str, int]:
    """The columns that say where a row is from, and how many live there."""
    roles: dict[str, int] = {}
    for role in (*PLACE_ROLES, "population"):
        if hits := _matches(header, layout, role, set(roles.values())):
            roles[role] = hits[0]

    def is_codes(role: str) -> bool:
        cells = header.column(roles[role]) if role in roles else []
        return sum(shape(cell) == "number" for cell in cells) > len(cells) / 2

    stated = _stated(header, options.place_column) if options.place_column else None
    generic = header.names[roles["place"]] if "place" in roles else ""
    if generic in ("location", "entity") and not roles.keys() & {"country", "state", "city", "id"}:
        roles = {"id" if role == "country_id" else role: at for role, at in roles.items()}
    if layout.line_list and is_codes("city"):
        roles["code"] = roles.pop("city")
    if stated is not None and stated not in [roles.get(role) for role in NAME_ROLES]:
        lower = ("city", "code", "city_id", "id", "short", *(("state", "state_id") if layout.line_list else ()))
        roles = {role: at for role, at in roles.items() if role not in lower and at != stated}
        codes = layout.country == "Brazil" and all(re.fullmatch(r"\d{6,7}", cell) for cell in header.column(stated))
        roles["code" if codes else "place"] = stated
    elif "place" in roles and stated != roles["place"]:
        if "city" in roles or ("state" in roles and generic in ("region", "regiao")):
            del roles["place"]  # A region above the states or cities.
        elif "state" in roles and "id" not in roles and is_codes("place"):
            roles["id"] = roles.pop("place")
    for level in ("country", "state", "city"):  # A level that has only codes goes by them.
        if f"{level}_id" in roles and level not in roles and not (level == "city" and "place" in roles):
            roles[level] = roles.pop(f"{level}_id")
    for role in ("id", "short"):
        if role in roles and not roles.keys() & NAME_ROLES:
            roles["place"] = roles.pop(role)
    return roles


def _names_places(header: Header, options: Options) -> bool:
    """Whether the first column of a wide table is one of places, and not of measures or ages."""
    cells = header.column(0)
    if options.place and key(options.place) in map(key, cells):
        return True
    return words.about(header.cells[0]) in (None, "place") and not any(map(words.spelt, cells))


def _place_as_column(
    headings: list[str], counts: dict[str, Count], options: Options
) -> tuple[str, Count | None] | None:
    """The column that is headed by the place that was asked for, with or without a code before its name."""
    place = str(options.place)
    at = measures.position(headings, place)
    at = measures.position([re.sub(r"^\d+ ", "", cell) for cell in headings], place) if at is None else at
    if at is None:
        return None
    if counts and at not in [count.at for count in counts.values()]:
        raise EpijaxError(
            f"{place!r} has a column of its own, but the counts would come from another. "
            f"Give {option('cases_column', shown(headings[at]))}."
        )
    return headings[at], None if counts else Count(at, None)
