"""Numbers as people spell them."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

import pandas as pd

from epijax._errors import EpijaxError
from epijax.data.options import option
from epijax.data.words import MISSING, key

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_SPELLING = {
    mark: re.compile(rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d{{1,2}})?", re.ASCII)
    for mark, other in _OTHER.items()
}
_ANY = re.compile(r"\s*[-+]?\d[\d.,'\s]*([eE][-+]?\d+)?%?\s*")
_LARGEST = 1e12


def _tidy(text: str) -> str:
    if text.isascii() and text.isdigit():
        return text
    text = re.sub(r"[¹²³*†]+$|(?<=\d)\s*\(\d\)$", "", text.strip())  # Footnote marks.
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)


def _marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some number needs in order to be a number."""
    fits = ([mark for mark in _OTHER if _SPELLING[mark].fullmatch(text)] for text in texts if not text.isdigit())
    return {marks[0] for marks in fits if len(marks) == 1}


def decimal_mark(counts: Collection[str], elsewhere: Iterable[str], separator: str) -> str:
    """The decimal mark of `counts`. Only a value such as 1.234 needs evidence, and without any it is refused."""
    if all(text.isdigit() or not text for text in counts):
        return "."
    texts = sorted({_tidy(text) for text in counts})
    needed = _marks(texts)
    doubtful = [match for text in texts if (match := _EITHER.fullmatch(text))]
    if len(needed) == 1:
        return needed.pop()
    if not doubtful:
        return "."
    used = {match[1] for match in doubtful}
    if len(used) == 1 and not needed:
        grouping = used.pop()
        # Whatever writes 12 without decimals would not write 1.230 with them.
        padded = any(match[0].endswith("0") for match in doubtful) and any(text.isdigit() for text in texts)
        around = _marks(map(_tidy, elsewhere))
        if padded or around == {_OTHER[grouping]} or (grouping == separator and not around):
            return _OTHER[grouping]
    text, mark = doubtful[0][0], doubtful[0][1]
    raise EpijaxError(
        f"The count {text!r} could have a thousands separator or a decimal mark. If it is {text.replace(mark, '')}, "
        f"give {option('decimal', _OTHER[mark])}; if it is a fraction, {option('decimal', mark)}."
    )


def value(text: str, mark: str) -> float | None:
    """The number in a cell, NaN if the cell says that none was published, or None if it is something else."""
    if text.isascii() and text.isdigit() and len(text) < 12:
        return float(text)
    text = _tidy(text)
    if _SPELLING[mark].fullmatch(text):
        number = float(text.replace(_OTHER[mark], "").replace(mark, "."))
        return number if abs(number) < _LARGEST else None
    return math.nan if key(text) in MISSING else None


def parse(cells: pd.Series, mark: str, column: str) -> pd.Series:
    """A column of counts, indexed by line."""
    values = {text: value(text, mark) for text in cells.unique()}
    for text, number in values.items():
        if number is None:
            hint = f"check {option('decimal')}" if value(text, _OTHER[mark]) is not None else "empty the cell"
            raise EpijaxError(
                f"Line {cells.index[cells == text][0]} has {text[:40]!r} under {column!r}, which is not a count. "
                f"Correct it, or {hint}."
            )
    return pd.Series([values[text] for text in cells.to_numpy()], cells.index, float)


def amounts(cells: pd.Series, mark: str) -> pd.Series:
    """The same with NaN for whatever is no number, for comparing rows that may never be used."""
    values = {text: value(text, mark) for text in cells.unique()}
    return pd.Series([values[text] for text in cells.to_numpy()], cells.index, float)


def is_number(text: str) -> bool:
    return bool(_ANY.fullmatch(text))


def population(cells: Iterable[str]) -> int | None:
    """The last population in `cells`. A population is whole, so 568.873 can only be in thousands."""
    for text in reversed(list(cells)):
        numbers = [number for mark in _OTHER if (number := value(text, mark)) and number >= 1]
        if numbers:
            return round(max(numbers))
    return None
