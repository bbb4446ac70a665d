"""Names as they read in a sentence."""

from collections.abc import Iterable

from epijax._language import Message, joined, spoken, tr, tr_n

_TERMS: dict[str, str] = {
    term: term
    for term in (
        tr("cases"),
        tr("admissions"),
        tr("deaths"),
        tr("recovered"),
        tr("infections"),
        tr("new cases"),
        tr("new admissions"),
        tr("new deaths"),
        tr("current"),
        tr("optimistic"),
        tr("pessimistic"),
        tr("hour"),
        tr("day"),
        tr("week"),
        tr("month"),
        tr("year"),
    )
}
"""The names that epijax gives, and therefore translates."""


def term(name: str) -> str:
    """In the present language if it is epijax's own, and otherwise exactly as it is."""
    return spoken(_TERMS.get(name, name))


def words(name: object) -> str:
    return spoken(name) if isinstance(name, Message) else term(str(name).replace("_", " "))


def quoted(name: str) -> str:
    """A column's name, in quotation marks unless it is one of epijax's own, which read well without."""
    return text if isinstance(text := words(name), Message) else f"“{text}”"


def sentence(name: object) -> str:
    text = words(name)
    return Message(lambda: (said := spoken(text))[:1].upper() + said[1:])


def and_joined(parts: Iterable[str]) -> str:
    *first, last = parts
    return tr("{first} and {last}", first=joined(", ", first), last=last) if first else spoken(last)


def so_many(n: float, unit: str, shown: str) -> str:
    """A length of time, of which `shown` is the number."""
    return {
        "hour": tr_n("{n} hour", "{n} hours", n, n=shown),
        "day": tr_n("{n} day", "{n} days", n, n=shown),
        "week": tr_n("{n} week", "{n} weeks", n, n=shown),
        "month": tr_n("{n} month", "{n} months", n, n=shown),
        "year": tr_n("{n} year", "{n} years", n, n=shown),
    }[unit]
