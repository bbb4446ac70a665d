"""Which counts are which measure: by the headers of columns, or by the labels of rows."""

from collections.abc import Sequence
from typing import NamedTuple

from epijax._errors import EpijaxError
from epijax.data import words
from epijax.data.header import name_of, position
from epijax.data.layouts import Layout
from epijax.data.options import Options, listed, option, shown


class Count(NamedTuple):
    at: int  # Its place among the headings.
    kind: str | None  # "cumulative", "incident", or None where the heading does not say.
    certain: bool = False  # Stated by the user or the layout, so the values need not bear it out.


def find(headings: Sequence[str], layout: Layout, options: Options) -> dict[str, Count]:
    """The heading of each measure. A column that the user named for one measure serves no other."""
    stated = {measure: at for measure, name in options.stated.items() if (at := position(headings, name)) is not None}
    counts = {}
    for measure in words.MEASURES:
        free = ["" if at in stated.values() and at != stated.get(measure) else h for at, h in enumerate(headings)]
        if count := find_one(measure, free, layout, options, stated.get(measure)):
            counts[measure] = count
    # `counts` is about the main measures, whatever their headings say; about the others, if they are alone.
    leading = options.leading(counts)
    return {
        measure: Count(count.at, options.counts, True)
        if options.counts and (measure in leading or not count.kind)
        else count
        for measure, count in counts.items()
    }


def find_one(
    measure: str, headings: Sequence[str], layout: Layout, options: Options, stated: int | None = None
) -> Count | None:
    names = [name_of(heading) for heading in headings]
    spelt = {at: said for at, heading in enumerate(headings) if (said := words.spelt(heading))}
    trusted = layout.distinctive
    known = [
        Count(names.index(name), kind if trusted else None, trusted)
        for kind, table in (("cumulative", layout.cumulative), ("incident", layout.incident))
        for name in table.get(measure, "").split()
        if name in names
    ]
    if stated is not None:
        refuse_rate(headings[stated], measure)
        found = [count for count in known if count.at == stated]
        found = found or [Count(stated, spelt[stated].kind if stated in spelt else None)]
    else:
        fitting = [at for at, said in spelt.items() if said.measure == measure]
        fitting = [at for at in fitting if not spelt[at].narrow] or fitting
        found = known + [Count(at, spelt[at].kind, trusted) for at in fitting if at not in [c.at for c in known]]
    if not found:
        return None
    kinds = [count.kind for count in found]
    kind = next((kind for kind in (options.counts or "cumulative", None) if kind in kinds), kinds[0])
    best = [count for count in found if count.kind == kind]
    if len(best) > 1 and best[0] not in known:
        if measure not in ("cases", "deaths"):
            return None
        choices = listed(headings[count.at] for count in best)
        raise EpijaxError(f"Several could be the {measure}: {choices}. Choose with {option(f'{measure}_column')}.")
    if kind is None and "incident" in kinds:
        return Count(best[0].at, "cumulative")
    return Count(best[0].at, kind, best[0].certain and kind is not None)


def refuse_rate(heading: str, measure: str) -> None:
    if words.is_rate(heading):
        raise EpijaxError(
            f"{shown(heading)!r} is a rate or a share, and not a count of {measure}. Choose the counts instead. "
            f"To use a rate in a model of your own, give {option('keep')}."
        )
