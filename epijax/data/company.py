"""Some of a file's places, read together with a sample of all that it holds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TypeVar

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax.data.atlas import Choice, Entry
from epijax.data.history import History
from epijax.data.places import Place
from epijax.data.reader import Job, Source, inherit

T = TypeVar("T")
_SAMPLE = 60
"""Places. More would say little more about how an epidemic moves."""


@dataclass(frozen=True, eq=False)
class Company:
    wanted: dict[str, History]
    """Under the names that the file has for them."""
    sample: list[History]
    """The same whichever places are wanted, and empty if the file has only one. A place in both is one object."""
    failed: dict[str, EpijaxError] = field(default_factory=dict)
    """The wanted places that could not be found or read."""
    name_of: Callable[[str], str | None] = str
    """From any name or code of a place to the one in `wanted`."""
    labels: dict[str, list[str]] = field(default_factory=dict)
    """Each wanted place's names and codes, in the file and in the table of populations."""

    def as_of(self, day: pd.Timestamp, names: Iterable[str]) -> "Company":
        """As it stood on `day`, with only some of the wanted places."""
        then = cache(lambda history: history.as_of(day))
        return replace(self, wanted={n: then(self.wanted[n]) for n in names}, sample=[*map(then, self.sample)])


def read_company(source: Source, queries: Sequence[str | None] | None, options: Mapping[str, object]) -> Company:
    """Read the places `queries`, or all if that is None. The query None is as no `place` for `read`."""
    named = None if queries is None else [query for query in queries if query]
    job = Job(source, named, {**options, "copies": True})
    survey, entries = job.survey, job.entries(needed=queries is None and len(job.survey.atlas.entries) > 1)
    queries = [None] if queries is None and not entries else queries  # All of a file that names no place is one.
    choices: dict[str, Choice] = {}
    failed: dict[str, EpijaxError] = {}
    for entry in entries if queries is None else ():
        try:
            choices[survey.atlas.name(entry)] = survey.choice_of(entry)
        except EpijaxError as error:
            failed[survey.atlas.name(entry)] = error
    for query in queries or ():
        try:
            choice = survey.choose(query)
            choices[(choice.spelling or choice.name) if choice.name else ""] = choice
        except EpijaxError as error:
            failed[query or ""] = error
    sampled = []
    for entry in _sample(entries) if len(entries) > 1 else ():
        with suppress(EpijaxError):
            sampled.append(survey.choice_of(entry))
    survey.hold([*choices.values(), *sampled])

    read, wanted, sample = cache(job.history), {}, []
    for name, choice in choices.items():
        try:
            wanted[name] = read(choice)
            inherit(wanted[name].frame, source)
        except EpijaxError as error:
            failed[name] = error
    for choice in sampled:
        with suppress(EpijaxError):
            sample.append(read(choice))

    def name_of(query: str) -> str | None:
        found = survey.atlas.find(query)
        return next((name for name in map(survey.atlas.name, found) if name in wanted and len(found) == 1), None)

    def labels(place: Place) -> list[str]:
        return [*place.labels, *(job.populations.names_of(place, survey.atlas) if job.populations else ())]

    return Company(wanted, sample, failed, name_of, {name: labels(choices[name].whole) for name in wanted})


def _sample(entries: list[Entry]) -> list[Entry]:
    """Places from all through the file. States are few beside their cities, and so get up to half of the sample."""

    if len(entries) <= _SAMPLE:
        return entries
    depth = max(len(entry.place.path) for entry in entries)
    upper = some_of([entry for entry in entries if len(entry.place.path) < depth], _SAMPLE // 2)
    return upper + some_of([entry for entry in entries if entry not in upper], _SAMPLE - len(upper))


def some_of(places: Sequence[T], most: int = _SAMPLE) -> list[T]:
    """From all along the sequence."""
    return [places[n] for n in np.unique(np.arange(most) * len(places) // most)[: len(places)]]
