"""Whether one of several series is the total of others, by its label and by its numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epijax.data import words

_SAYS_ALL = re.compile(
    r"(all|both|todos|todas|ambos|tous|toutes|tutti|tutte|alle)( (as|os|los|las|les|le|i))?"
    r"( (ages?|age groups|sexe?s|genders|persons|groups|sources|idades|edades|sexos|eta|altersgruppen))?"
    r"|any|overall|persons|national|nationwide|nacional|nazionale|bundesweit|bundesgebiet|(total|totale) (ages?|sexe?s)"
)
_NATIONS = {"us", "usa", "unitedstates", "uk", "unitedkingdom", "england", "canada", "australia", "india", "brazil"}
_NATIONS |= {"brasil", "br", "mexico", "chile", "argentina", "colombia", "peru", "espana", "spain", "portugal"}
_NATIONS |= {"deutschland", "germany", "osterreich", "austria", "schweiz", "ch", "france", "italia", "italy"}
# Matching sums are evidence by their digits: so many cannot agree by chance, and so many are enough to ask.
_PROOF, _DOUBT = 6.0, 3.0
_MOST_COMPARED = 400


class Sums(NamedTuple):
    """Positions among the series."""

    whole: int | None = None  # Surely the total of all the others.
    suspect: int | None = None  # May be a total, so that adding them all may count twice.
    subtotals: tuple[int, ...] = ()  # Each is exactly the sum of some others.


def by_series(amounts: pd.DataFrame, cell: NDArray[np.integer], series: NDArray[np.integer]) -> NDArray[np.floating]:
    """Rows of `amounts` added up, with a column for each series and a row for each measure in each cell (a date)."""
    shape = (cell.max() + 1, series.max() + 1)
    tables = []
    for values in amounts.to_numpy(float).T:
        known = ~np.isnan(values)
        flat = np.ravel_multi_index((cell[known], series[known]), shape)
        total, rows = (np.bincount(flat, weights, shape[0] * shape[1]) for weights in (values[known], None))
        tables.append(np.where(rows > 0, total, np.nan).reshape(shape))
    return np.concatenate(tables)


def examine(table: NDArray[np.floating], labels: Sequence[str], *, coded: bool = True) -> Sums:
    """Look for totals among the columns of `table`, which are called `labels`.

    Ages, sexes and places are `coded` with 0 or nothing for all; among other groups, 0 is as often "no".
    """
    counts = np.nan_to_num(table)
    sizes = counts.sum(axis=0)
    said = [at for at, label in enumerate(labels) if says_all(label)]
    top = max(said or range(len(labels)), key=lambda at: sizes[at])
    known = ~np.isnan(table[:, top])
    complete = not counts[~known].any()
    busy = counts[known & counts.any(axis=1)]
    total, parts = busy[:, top], np.delete(busy, top, axis=1)
    if said:
        return Sums(whole=top) if complete and _mostly(total >= parts.max(axis=1)) else Sums(suspect=top)
    rest, several = parts.sum(axis=1), parts.any(axis=0).sum() > 1
    holds = _mostly(total >= 0.995 * rest) and total.sum() >= 0.995 * rest.sum() > 0
    close = holds and several and rest.sum() >= 0.9 * total.sum()
    exact = close and _mostly(np.isclose(total, rest))
    nations = [at for at, label in enumerate(labels) if words.key(label) in _NATIONS]
    hinted = nations == [top] or bool(re.fullmatch(r"0*|t|tot|\(no name\)", words.label(labels[top])))
    proven = exact and _digits(total, parts) >= _PROOF and _vary(parts)
    if complete and (proven or (hinted and (exact or (close and coded)))):
        return Sums(whole=top)
    likely = (exact and len(total) > 2) or (close and _digits(total, parts) >= _DOUBT)
    if likely or (holds and hinted and (nations or len(labels) > 2 or not labels[top])):
        return Sums(suspect=top)
    subtotals = _subtotals(counts)
    named = (at for at, label in enumerate(labels) if re.search(r"\b(sub ?)?total", words.phrase(label)))
    return Sums(suspect=next((at for at in named if at not in subtotals), None), subtotals=subtotals)


def says_all(label: str) -> bool:
    from_zero = re.fullmatch(r"0+ ?(\+|[-_] ?(99|1\d\d)\+?)", label)  # As an age, everyone.
    return bool(words.key(label) in words.TOTALS or from_zero or _SAYS_ALL.fullmatch(words.phrase(label)))


def _mostly(holds: NDArray[np.bool_]) -> bool:
    return bool(len(holds) == 0 or holds.mean() >= 0.95)


def _digits(total: NDArray[np.floating], parts: NDArray[np.floating]) -> float:
    """How many digits agree. Counts that stand still say nothing new, nor does a total of one part."""
    different = np.unique(np.column_stack([total, parts])[total != 0], axis=0)
    return float(np.log10(1 + np.abs(different[:, 0])).sum()) if parts.any(axis=0).sum() > 1 else 0.0


def _vary(parts: NDArray[np.floating]) -> bool:
    """Series in a fixed proportion, such as 1 : 2 : 3, add up by one coincidence however long they are."""
    shares = parts[parts.sum(axis=1) > 0]
    shares = shares / shares.sum(axis=1, keepdims=True)
    return len(shares) > 1 and not np.allclose(shares, shares[0])


def _subtotals(counts: NDArray[np.floating]) -> tuple[int, ...]:
    """The series that are exactly the sum of some smaller ones, such as a region among its towns."""
    counts = np.unique(counts, axis=0) if counts.shape[1] <= _MOST_COMPARED else counts[:0]
    basis: list[int] = []
    found = []
    span = np.zeros((len(counts), 0))  # Orthonormal, and spanning the series in `basis`.
    for at in np.argsort(counts.sum(axis=0), kind="stable").tolist():
        series = counts[:, at]
        beyond = series - span @ (span.T @ series)
        beyond -= span @ (span.T @ beyond)
        if np.linalg.norm(beyond) > 1e-9 * np.linalg.norm(series):
            basis.append(at)
            span = np.column_stack([span, beyond / np.linalg.norm(beyond)])
        elif basis:
            parts = counts[:, basis][:, np.linalg.lstsq(counts[:, basis], series)[0] > 0.5]
            if np.allclose(parts.sum(axis=1), series, rtol=0) and _digits(series, parts) >= _PROOF and _vary(parts):
                found.append(at)
    return tuple(found)
