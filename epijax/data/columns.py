"""What each column of a header holds."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePath
from typing import NamedTuple

from epijax._errors import EpijaxError, unknown
from epijax.data import layouts
from epijax.data.dates import looks_like_date
from epijax.data.layouts import Layout, key
from epijax.data.options import Options, listed, option

PLACE_ROLES = ("country", "state", "city", "place", "code")
_AROUND = "|".join((layouts.CUMULATIVE_WORDS, layouts.TOTAL_WORDS, layouts.INCIDENT_WORDS, layouts.FILLER_WORDS))
_COUNTS = {name: re.compile(f"({_AROUND})*({words})({_AROUND})*") for name, words in layouts.MEASURES.items()}
_ANY_ROLE = re.compile("|".join(" ".join(layouts.ROLES.values()).split()))
_ANY_TIME = re.compile("|".join(f"{layouts.ROLES['date']} {layouts.ROLES['week']}".split()))
_HINT = re.compile(r"\s*[(\[](dd|mm|yyyy|aaaa)[-/. dmya]*[)\]]", re.IGNORECASE)


class Count(NamedTuple):
    at: int
    kind: str | None  # "cumulative", "incident", or None where the header does not say.
    certain: bool = False  # Stated by the user or the layout, so the values need not bear it out.


@dataclass(frozen=True)
class Columns:
    header: list[str]
    layout: Layout
    roles: dict[str, int]
    counts: dict[str, Count]
    days: list[int]  # In a wide table, the columns that are headed by dates; `counts` then has one measure.

    def used(self) -> list[int]:
        return sorted({*self.roles.values(), *self.days, *(count.at for count in self.counts.values())})


@lru_cache(maxsize=4096)
def _count(name: str) -> tuple[str, str | None] | None:
    """The measure and the kind that a header spells."""
    for measure, pattern in _COUNTS.items():
        if len(name) < 60 and pattern.fullmatch(name):
            rest = re.sub(layouts.MEASURES[measure], " ", name)
            if re.search(layouts.CUMULATIVE_WORDS, rest):
                return measure, "cumulative"
            if re.search(layouts.INCIDENT_WORDS, rest):
                return measure, "incident"
            return measure, "cumulative" if re.search(layouts.TOTAL_WORDS, rest) else None
    return None


def _keys(header: list[str]) -> list[str]:
    """Headers as keys. A share or a rate keeps a mark, so that `deaths (%)` and `deaths/cases` are not counts."""
    rate = re.compile(r"%|(deaths|[oó]bitos|mortes|muertes)\s*(/|por)\s*(cases|casos)", re.IGNORECASE)
    return [key(_HINT.sub("", cell)) + ("rate" if rate.search(cell) else "") for cell in header]


def resemblance(cells: list[str], options: Options) -> tuple[int, int, int]:
    """How much a row looks like the header, for comparing it with other rows."""
    names = _keys(cells)
    stated = {key(name) for name in (options.cases_column, options.deaths_column) if name}
    time = any(_ANY_TIME.fullmatch(name) or name == key(options.date_column or "date") for name in names)
    counts = sum(bool(_count(name)) or name in stated for name in names)
    roles = sum(bool(_ANY_ROLE.fullmatch(name)) for name in names)
    if not time and sum(map(looks_like_date, cells[-6:] + cells[:-6][:6])) >= 2:
        return 1 + bool(roles), roles, len(cells)
    if not counts and any(cell.isdigit() or looks_like_date(cell) for cell in cells):
        return 0, 0, len(cells)  # A row of data, where SE is Sergipe and not a week.
    return time + bool(counts), counts + roles, len(cells)


def identify(header: list[str], name: str, options: Options) -> Columns:
    """Match a header with a layout, the words of plain tables and the user's options."""
    names = _keys(header)
    fitting = (
        layout
        for layout in layouts.LAYOUTS
        if all(set(need.split("|")) & set(names) for need in layout.signature.split())
    )
    layout = next(fitting, layouts.PLAIN)
    roles = _roles(header, names, layout, options)
    found = f"Its columns are: {listed(filter(None, header), 20)}."
    if not {"date", "week"} & roles.keys():
        days = [at for at, cell in enumerate(header) if looks_like_date(cell)]
        if len(days) < 2:
            raise EpijaxError(f"{name} has no header that names a date column. {found} Give {option('date_column')}.")
        if days[0] > 0 and not roles.keys() & PLACE_ROLES:
            roles["place"] = 0
        kind = options.counts or ("cumulative" if layout.parts_add_up else None)
        return Columns(header, layout, roles, {_measure(name, options): Count(days[0], kind, bool(kind))}, days)
    counts = {
        measure: count
        for measure in layouts.MEASURES
        if (count := _count_column(measure, header, names, layout, options))
    }
    if not counts:
        raise EpijaxError(
            f"{name} has no column of counts that epijax knows. {found} "
            f"Give {option('cases_column')} or {option('deaths_column')}."
        )
    return Columns(header, layout, roles, counts, [])


def _stated(header: list[str], name: str) -> int:
    if name in header:
        return header.index(name)
    for at, cell in enumerate(header):
        if key(cell) == key(name):
            return at
    raise unknown("column", name, header)


def _roles(header: list[str], names: list[str], layout: Layout, options: Options) -> dict[str, int]:
    roles = {}
    for role, patterns in (layouts.ROLES | layout.roles).items():
        for pattern in patterns.split():
            if hits := [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]:
                if role == "date" and len({names[at] for at in hits}) > 1 and not options.date_column:
                    choices = listed(header[at] for at in hits)
                    raise EpijaxError(f"Several columns hold dates: {choices}. Choose with {option('date_column')}.")
                roles[role] = hits[0]
                break
    if options.date_column:
        at = _stated(header, options.date_column)
        if options.weeks or at == roles.get("week"):
            roles.pop("date", None)
            roles["week"] = at
        else:
            roles["date"] = at
    elif "date" not in roles and "week" not in roles and header[:1] == [""] and any(map(_count, names)):
        roles["date"] = 0  # The unnamed index that pandas and R write.
    if "date" in roles:
        unused = ["week"] if names[roles["date"]] in ("day", "dia") else ["week", "month"]
    else:
        unused = ["month"]
    if options.place_column:
        at = _stated(header, options.place_column)
        if at not in [roles.get(role) for role in PLACE_ROLES]:
            roles["place"] = at
            unused += ["city", "code"]
    elif roles.keys() & {"city"} or ("state" in roles and names[roles.get("place", 0)] in ("region", "regiao")):
        unused.append("place")  # A region above the states or cities.
    return {role: at for role, at in roles.items() if role not in unused}


def _count_column(measure: str, header: list[str], names: list[str], layout: Layout, options: Options) -> Count | None:
    spelled = [_count(name) or ("", None) for name in names]
    known = [
        Count(names.index(name), kind, True)
        for kind, table in (("cumulative", layout.cumulative), ("incident", layout.incident))
        for name in table.get(measure, "").split()
        if name in names
    ]
    if stated := getattr(options, f"{measure}_column", None):
        at = _stated(header, stated)
        found = [count for count in known if count.at == at] or [Count(at, spelled[at][1])]
    else:
        worded = [Count(at, kind, layout is not layouts.PLAIN) for at, (m, kind) in enumerate(spelled) if m == measure]
        found = known + [count for count in worded if count.at not in [other.at for other in known]]
    if not found:
        return None
    kinds = [count.kind for count in found]
    preferred = (options.counts, None) if options.counts else ("cumulative", None)
    kind = next((kind for kind in preferred if kind in kinds), kinds[0])
    best = [count for count in found if count.kind == kind]
    if len(best) > 1 and best[0] not in known:
        if measure not in ("cases", "deaths"):
            return None
        choices = listed(header[count.at] for count in best)
        raise EpijaxError(
            f"Several columns could be the {measure}: {choices}. Choose with {option(f'{measure}_column')}."
        )
    if options.counts and (measure in ("cases", "deaths") or kind is None):
        return Count(best[0].at, options.counts, True)
    if kind is None and "incident" in kinds:
        return Count(best[0].at, "cumulative")
    return Count(best[0].at, kind, best[0].certain and kind is not None)


def _measure(name: str, options: Options) -> str:
    """What a wide table counts, which only its file name says."""
    if options.measure:
        return options.measure
    stem = key(PurePath(name).name)
    named = [measure for measure in ("deaths", "recovered", "cases") if re.search(layouts.MEASURES[measure], stem)]
    if not named:
        raise EpijaxError(
            f"{name} has a column for each date, and its name does not say what it counts. "
            f"Give {option('measure', 'cases', 'deaths')}, or put that word in the name of each file."
        )
    return named[0]
