"""The columns that say when a row is from, and where."""

import re

from epijax._errors import EpijaxError
from epijax.data import dates, words
from epijax.data.header import Header, shape
from epijax.data.layouts import Layout
from epijax.data.options import Options, listed, option

NAME_ROLES = ("country", "state", "city", "place", "code")
PLACE_ROLES = (*NAME_ROLES, "country_id", "state_id", "city_id", "id", "short")
_FEWEST_ROWS = 5  # To judge a column by.


def _matches(header: Header, layout: Layout, role: str) -> list[list[int]]:
    """The columns that fit each of the role's patterns, the best pattern first."""
    patterns = layout.roles.get(role, words.ROLES[role]).split()
    fitting = ([at for at, name in enumerate(header.names) if re.fullmatch(pattern, name)] for pattern in patterns)
    return [hits for hits in fitting if hits]


def _holds(header: Header, at: int, kind: str) -> bool:
    shapes = [shape(cell) for cell in header.column(at)]
    return shapes.count(kind) > len(shapes) / 2


def _holds_dates(header: Header, at: int) -> bool:
    cells = header.column(at)
    compact = cells and all(re.fullmatch(r"20\d{6}", cell) and dates.looks_like_date(cell) for cell in cells)
    return bool(compact) or _holds(header, at, "date")


def _distinct(header: Header, at: int) -> int:
    return len({row[at] for row in header.below if at < len(row)})


def time_roles(header: Header, name: str, layout: Layout, options: Options) -> dict[str, int]:
    """The columns of the "date" or the "week", and of any "year" and "month". A wide table has a year at most."""
    found = {role: hits[0] for role in ("date", "week", "year", "month") if (hits := _matches(header, layout, role))}
    roles = {role: hits[0] for role, hits in found.items()}
    dated = [at for at, cell in enumerate(header.cells) if words.about(cell) not in ("person", "copy")]
    dated = [at for at in dated if _holds_dates(header, at)]
    if "date" in roles and _is_of_the_edition(header, roles["date"], [*dated, *found.get("week", ())]):
        dated = [at for at in dated if at != roles["date"]]
        del roles["date"], found["date"]
    if options.date_column:
        at = header.position(options.date_column)
        if words.about(header.cells[at]) == "person":
            raise EpijaxError(f"{options.date_column!r} is about a person, and does not date an event. Choose another.")
        if header.days and not _holds_dates(header, at):
            return {}
        numbered = words.WEEK.search(header.names[at]) and not _holds_dates(header, at)
        if options.weeks or numbered or at == roles.get("week"):
            roles.pop("date", None)
            roles["week"] = at
        else:
            roles["date"] = at
    elif header.days and not any(roles[role] in dated for role in roles.keys() & {"date", "week"}):
        return {role: at for role, at in roles.items() if role == "year"}
    elif len({header.names[at] for at in found.get("date", ())}) > 1:
        roles["date"] = _only_one(header, name, found["date"], options)
    elif not roles.keys() & {"date", "week"}:
        roles["date"] = _only_one(header, name, dated, options)
    by_day_of_month = "date" in roles and header.names[roles["date"]] in ("day", "dia", "jour", "tag", "giorno")
    return {role: at for role, at in roles.items() if role != "month" or by_day_of_month}


def _is_of_the_edition(header: Header, at: int, others: list[int]) -> bool:
    """Whether a date such as `fecha_corte` is that of the whole file, while another column dates the rows."""
    constant = len(header.below) >= _FEWEST_ROWS and _distinct(header, at) == 1
    return constant and bool(words.EDITION.search(header.names[at])) and any(other != at for other in others)


def _only_one(header: Header, name: str, dated: list[int], options: Options) -> int:
    """The column that dates the rows, of those that might."""
    spans = {re.sub("start|begin", "end", header.names[at]) for at in dated}
    if len(dated) == 2 and len(spans) == 1:  # A period's start and its end.
        dated = [at for at in dated if header.names[at] in spans]
    if len(dated) == 1 and (options.counts != "rows" or words.EVENT.search(header.names[dated[0]])):
        return dated[0]
    if dated:
        choices = listed(header.cells[at] for at in dated)
        raise EpijaxError(
            f"It is unclear which column dates the counts: {choices}. Choose with {option('date_column')}."
        )
    if header.cells[:1] == [""] and dates.are_in_step(header.column(0)):
        return 0  # The unnamed index that pandas and R write.
    raise EpijaxError(f"{name} has no header that names a date column. {header.listed} Give {option('date_column')}.")


def place_roles(header: Header, layout: Layout, options: Options) -> tuple[dict[str, int], frozenset[int]]:
    """The columns of places and of their "population"; and those of places that lie within them."""
    roles: dict[str, int] = {}
    stated = header.position(options.place_column) if options.place_column else None
    for role in (*PLACE_ROLES, "population"):
        hits = (at for hits in _matches(header, layout, role) for at in _latest_first(header, hits))
        free = [at for at in hits if at not in roles.values() and not _holds_outcomes(header, at)]
        if free:
            roles[role] = free[0]
        if role == "state" and len(free) > 1:
            roles |= _two_levels(header, *free[:2], has_cities=bool(_matches(header, layout, "city")))
    if layout.line_list and "city" in roles and _holds(header, roles["city"], "number"):
        roles["code"] = roles.pop("city")
    _place_the_general_name(header, roles, stated)
    lesser: frozenset[int] = frozenset()
    if stated is not None and stated not in [roles.get(role) for role in NAME_ROLES]:
        roles, lesser = with_places_in(header, roles, stated, layout)
    for level in ("country", "state", "city"):  # A level that has only codes goes by them.
        if f"{level}_id" in roles and level not in roles and not (level == "city" and "place" in roles):
            roles[level] = roles.pop(f"{level}_id")
    for role in ("id", "short"):
        if role in roles and not roles.keys() & NAME_ROLES:
            roles["place"] = roles.pop(role)
    return roles, lesser | _lesser_places(header, roles)


def _lesser_places(header: Header, roles: dict[str, int]) -> frozenset[int]:
    """The other columns of places that lie within the lowest of `roles`."""
    lowest = [roles[role] for role in ("country", "state", "city", "place") if role in roles][-1:]
    others = [at for at, cell in enumerate(header.cells) if at not in roles.values() and words.about(cell) == "place"]
    return frozenset(
        at
        for at in others
        for outer in lowest
        if _lies_within(header, at, outer, unless_shown=not words.GREATER.search(header.names[at]))
    )


def with_places_in(
    header: Header, roles: dict[str, int], at: int, layout: Layout
) -> tuple[dict[str, int], frozenset[int]]:
    """The roles once column `at` is that of the places; and the columns of places that lie within those."""
    named = {role: other for role, other in roles.items() if role in NAME_ROLES and other != at}
    wide = bool(words.REGION.search(header.names[at]))
    lesser = {role for role, other in named.items() if _lies_within(header, other, at, unless_shown=wide)}
    dropped = {"city", "code", "place", "city_id", "id", "short", *lesser, *(f"{role}_id" for role in lesser)}
    dropped |= {"state", "state_id"} if layout.line_list else set()
    codes = layout.country == "Brazil" and all(re.fullmatch(r"\d{6,7}", cell) for cell in header.column(at))
    kept = {role: other for role, other in roles.items() if role not in dropped and other != at}
    below = frozenset(roles[role] for role in dropped & roles.keys()) if lesser else frozenset()
    return kept | {"code" if codes else "place": at}, below


def _lies_within(header: Header, inner: int, outer: int, *, unless_shown: bool) -> bool:
    """Whether the first rows show one column's places to lie in another's. If they show nothing, `unless_shown`."""
    inside, around = _distinct(header, inner), _distinct(header, outer)
    return unless_shown if inside == around else inside > around


def _latest_first(header: Header, columns: list[int]) -> list[int]:
    return sorted(columns, key=lambda at: -int((re.findall(r"\d{4}$", header.names[at]) or [0])[0]))


def _holds_outcomes(header: Header, at: int) -> bool:
    """In Spanish and Portuguese, a patient's condition is an `estado` too."""
    return header.names[at] in ("estado", "state") and any(words.key(c) in words.OUTCOMES for c in header.column(at))


def _two_levels(header: Header, one: int, other: int, *, has_cities: bool) -> dict[str, int]:
    """Two columns that could each be the state: its name and its code, or a region and its provinces."""
    for code, name in ((one, other), (other, one)):
        if _holds(header, code, "number") and _holds(header, name, "text"):
            return {"state": name, "state_id": code}
    provinces = [at for at in (one, other) if "provinc" in header.names[at]]
    if len(provinces) != 1 or not words.REGION.search(header.names[region := one + other - provinces[0]]):
        return {}
    # Peru's departments hold provinces, and Argentina's provinces hold departments.
    inner, outer = provinces[0], region
    if not _lies_within(header, inner, outer, unless_shown=header.names[outer] != "departamentonombre"):
        inner, outer = outer, inner
    return {"state": outer} | ({} if has_cities else {"city": inner})


def _place_the_general_name(header: Header, roles: dict[str, int], stated: int | None) -> None:
    """Settle, in `roles`, what a column such as `location` or `region` is beside the others."""
    if "place" not in roles:
        return
    at, region = roles["place"], header.names[roles["place"]] in ("region", "regiao")
    if header.names[at] in ("location", "entity") and not roles.keys() & {"country", "state", "city", "id"}:
        roles.update({"id": roles.pop("country_id")} if "country_id" in roles else {})
    elif region and "city" in roles and "state" not in roles and _holds(header, at, "text"):
        roles["state"] = roles.pop("place")
    elif "city" in roles or ("state" in roles and region):
        del roles["place"]  # A region above the states or cities.
    elif "state" in roles and "id" not in roles and at != stated and _holds(header, at, "number"):
        roles["id"] = roles.pop("place")
