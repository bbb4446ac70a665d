"""What the default model is told: a disease and a window. docs/forecasting.md gives the sources of the timings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np

from epijax._errors import EpijaxError, unknown, whole
from epijax._language import tr

WINDOW = 84
MEASURES = ("cases", "admissions", "deaths")
"""In the order in which they follow infection. The first that a place has leads, and shows its transmission."""


class Timings(NamedTuple):
    """Means, in days. The last three count from becoming infectious."""

    latent_days: float
    infectious_days: float
    report_days: float
    admission_days: float
    death_days: float

    def until(self, measure: str) -> float:
        """From becoming infectious to the report of a measure."""
        return {"cases": self.report_days, "admissions": self.admission_days, "deaths": self.death_days}[measure]


class Disease(NamedTuple):
    key: str
    name: str
    timings: Timings
    moves_like: str
    """Whose lessons stand in for a short history."""


_KNOWN = (
    Disease("covid", "COVID-19", Timings(3.0, 5.0, 4.0, 7.0, 16.0), "covid"),
    Disease("flu", tr("influenza"), Timings(1.4, 1.6, 3.0, 4.0, 12.0), "flu"),
    Disease("rsv", tr("RSV"), Timings(4.0, 3.5, 3.0, 4.0, 14.0), "flu"),
    Disease("dengue", tr("dengue"), Timings(12.0, 4.5, 3.0, 5.0, 10.0), "dengue"),
    Disease("other", tr("none that epijax knows"), Timings(3.0, 5.0, 4.0, 7.0, 16.0), "other"),
)
DISEASES = {disease.key: disease for disease in _KNOWN}


def disease_of(key: object, given: Mapping[str, object]) -> Disease:
    """The disease, with those of its timings replaced that are `given` and not None."""
    if not isinstance(key, str) or key.lower() not in DISEASES:
        raise unknown("disease (--disease) called", str(key), DISEASES, "For any other, give other and its timings.")
    disease, own = DISEASES[key.lower()], {}
    for name in Timings._fields:
        if (value := given.get(name)) is None:
            continue
        may_be_zero = name in ("report_days", "admission_days")
        if not isinstance(value, int | float | np.number) or not (0 < value < 365 or (may_be_zero and value == 0)):
            raise EpijaxError(f"{name} (--{name.replace('_', '-')}) must be above 0 and under 365, not {value}.")
        own[name] = float(value)
    timings = disease.timings._replace(**own)
    if timings.death_days <= timings.infectious_days:
        if "death_days" in own:
            raise EpijaxError(
                "death_days (--death-days) includes the infectious period, and so must be longer than it."
            )
        timings = timings._replace(death_days=timings.infectious_days + disease.timings.death_days / 2)
    return disease._replace(timings=timings)


class ModelOptions(TypedDict, total=False):
    """The keywords of `default_problem` that are also flags, for functions that pass them on."""

    disease: str
    window: int
    latent_days: float | None
    infectious_days: float | None
    report_days: float | None
    admission_days: float | None
    death_days: float | None


@dataclass(frozen=True)
class Assumptions:
    disease: Disease
    window: int

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Assumptions":
        """From any of the `ModelOptions`."""
        disease = disease_of(options.get("disease", "covid"), options)
        return cls(disease, whole("window", options.get("window", WINDOW), 21))

    def options(self) -> dict[str, Any]:
        return {"disease": self.disease.key, "window": self.window, **self.disease.timings._asdict()}
