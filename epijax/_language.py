"""Text in the reader's language, from the gettext catalogues in `locale/`.

Notes and verdicts are worded long before a report is asked for. So each is a `Message`: an ordinary string that can be
worded again. The language is English, except within `speaking`.
"""

import datetime
import gettext
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from numbers import Integral
from pathlib import Path
from typing import Self, TypeAlias

from epijax._errors import unknown

LOCALES = {"en": "en_GB", "pt": "pt_BR", "es": "es"}
"""Whose dates and numbers each language has."""
_CURRENT = ContextVar("language", default="en")

Translations: TypeAlias = Mapping[str, Mapping[str, str]]
"""From English texts to their wording in each other language."""


class Message(str):
    """What `wording` gives in the present language. It is pickled as a plain string, so frames need no epijax."""

    wording: Callable[[], str]

    def __new__(cls, wording: Callable[[], str]) -> Self:
        made = super().__new__(cls, wording())
        made.wording = wording
        return made

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def checked_language(lang: object) -> str:
    """Also from a locale's name, such as `pt_BR`."""
    if (code := re.split("[-_]", str(lang).lower())[0]) not in LOCALES:
        raise unknown("language (--lang)", str(lang), LOCALES)
    return code


def language() -> str:
    return _CURRENT.get()


@contextmanager
def speaking(lang: str) -> Iterator[None]:
    token = _CURRENT.set(checked_language(lang))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def spoken(text: str) -> str:
    """A message in the present language. Any other text is the user's, and stays as it is."""
    return Message(text.wording) if isinstance(text, Message) else text


def tr(template: str, /, **values: object) -> str:
    """The catalogue's `template`, with each `{name}` filled in. Whole numbers and dates are written the local way."""
    return Message(lambda: _filled(_catalogue(language()).gettext(template), values))


def tr_n(one: str, several: str, n: float, /, **values: object) -> str:
    """`tr` in the singular or the plural. `{n}` is the number, unless `values` word it otherwise."""
    form = 1 if n == 1 else 2
    return Message(lambda: _filled(_catalogue(language()).ngettext(one, several, form), {"n": n, **values}))


def template(text: str) -> str:
    """Marks a text for the catalogues that is given to `tr` later."""
    return text


def joined(separator: str, parts: Iterable[str]) -> str:
    kept = list(parts)
    return Message(lambda: spoken(separator).join(map(spoken, kept)))


def numeral(value: float, spec: str = ",.10g") -> str:
    """`format(value, spec)`, with the local marks for thousands and decimals."""
    return Message(lambda: format(value, spec).translate(_marks(language())))


def dated(day: datetime.date, pattern: str = "long") -> str:
    """By a pattern of Babel's. The pattern "figures" is YYYY-MM-DD in English, as on the command line."""

    def wording() -> str:
        if pattern == "figures":
            return f"{day:%Y-%m-%d}" if language() == "en" else f"{day:%d/%m/%Y}"
        from babel.dates import format_date

        return format_date(day, pattern, LOCALES[language()])

    return Message(wording)


def translations(texts: Iterable[str]) -> dict[str, dict[str, str]]:
    """Of the messages among `texts`, for storing beside them."""
    found: dict[str, dict[str, str]] = {text: {} for text in texts if isinstance(text, Message)}
    for lang in [*LOCALES][1:]:
        with speaking(lang):
            for text, versions in found.items():
                versions[lang] = str(spoken(text))
    return found


def recalled(text: str, stored: Translations) -> str:
    """A message again, if `translations` had it."""
    return Message(partial(_version, str(text), stored[text])) if text in stored else text


def _version(english: str, versions: Mapping[str, str]) -> str:
    return versions.get(language(), english)


def _filled(template: str, values: Mapping[str, object]) -> str:
    def shown(value: object) -> str:
        if isinstance(value, datetime.date):
            return dated(value)
        if isinstance(value, Integral):
            return numeral(int(value), ",")
        return spoken(value) if isinstance(value, str) else str(value)

    return re.sub(r"\{(\w+)\}", lambda found: shown(values[found[1]]), template)


@cache
def _catalogue(lang: str) -> gettext.NullTranslations:
    """Compiled here, so that there is no second file to keep in step."""
    if lang == "en":
        return gettext.NullTranslations()
    from babel.messages import mofile, pofile

    compiled = io.BytesIO()
    with open(Path(__file__).parent / "locale" / lang / "LC_MESSAGES" / "epijax.po", "rb") as source:
        mofile.write_mo(compiled, pofile.read_po(source))
    return gettext.GNUTranslations(io.BytesIO(compiled.getvalue()))


@cache
def _marks(lang: str) -> dict[int, str]:
    if lang == "en":
        return {}
    from babel.numbers import get_decimal_symbol, get_group_symbol

    return {ord(","): get_group_symbol(LOCALES[lang]), ord("."): get_decimal_symbol(LOCALES[lang])}
