"""`About`: what a posterior knows of itself. It is saved with the draws, so that a file needs no code to be read."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import numpy as np
import numpyro

import epijax
from epijax._digests import made_with
from epijax._errors import EpijaxError, unknown, whole
from epijax._language import recalled, translations
from epijax.inference.diagnostics import Diagnostics, faults_and_notes
from epijax.problem.problem import Problem


@dataclass(frozen=True)
class Settings:
    """The arguments of `sample` that decide the draws."""

    seed: int
    chains: int
    warmup: int
    draws: int
    target_accept: float
    method: str = "nuts"

    def stated(self) -> dict[str, Any]:
        """Without the default method, which files therefore need not know of."""
        return {name: value for name, value in dataclasses.asdict(self).items() if value != "nuts"}

    @classmethod
    def checked(
        cls, seed: int, chains: int, warmup: int, draws: int, target_accept: float, method: str = "nuts"
    ) -> "Settings":
        if method not in ("nuts", "laplace"):
            raise unknown("method", str(method), ("nuts", "laplace"))
        if not 0 < target_accept < 1:
            raise EpijaxError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        # R-hat splits each chain in two, and needs two draws in each half.
        counts = whole("seed", seed, 0), whole("chains", chains), whole("warmup", warmup), whole("draws", draws, 4)
        return cls(*counts, target_accept, method)


@dataclass(frozen=True)
class About:
    """The fields' names are the keys of the stored format."""

    model: str
    flows: list[str]
    compartments: list[str]
    strata: dict[str, list[str | float]]
    estimated: list[str]
    summed: dict[str, bool]
    """For each observed column, whether its rows add up days."""
    place: str | None
    notes: list[str]
    """On the data."""
    recipe: dict[str, Any] | None
    meanings: dict[str, str]
    """This and `recipe` are as in `Background`."""
    fixed: dict[str, float]
    settings: Settings
    versions: dict[str, str]
    diagnostics: Diagnostics
    faults: list[str]
    """Why the draws cannot be trusted; empty if they can."""
    remarks: list[str]
    """What else is worth knowing of the sampling."""
    command: str | None = None
    """The command line that repeats the run, if there is one."""
    periods: dict[str, float] = dataclasses.field(default_factory=dict)
    """The days that a row covers, for the columns that were given a `period`."""
    made_with: str | None = None
    unit: str = "day"

    @classmethod
    def of(cls, problem: Problem, settings: Settings, diagnostics: Diagnostics, run_faults: list[str]) -> "About":
        faults, remarks = faults_and_notes(diagnostics)
        return cls(
            model=problem.model.name,
            flows=list(problem.structure.layout.flows),
            compartments=list(problem.structure.layout.compartments),
            strata={axis: [_plain(label) for label in labels] for axis, labels in problem.model.strata.items()},
            estimated=list(problem.density.sites),
            summed={name: column.summed for name, column in problem.columns.items()},
            place=problem.data.attrs.get("place"),
            notes=list(problem.data.attrs.get("notes", ())),
            recipe=problem.background.recipe,
            meanings=dict(problem.background.meanings),
            fixed=fixed_numbers(problem),
            settings=settings,
            versions={module.__name__: module.__version__ for module in (epijax, jax, diffrax, numpyro, np)},
            diagnostics=diagnostics,
            faults=[*run_faults, *faults],
            remarks=remarks,
            made_with=made_with(),
            unit=problem.model.unit,
            periods={
                name: problem.columns[name].period
                for name, how in problem.observe.items()
                if isinstance(how.period, int | float)
            },
        )

    def to_json(self) -> str:
        fields = {**dataclasses.asdict(self), "settings": self.settings.stated()}
        if self.command is None:
            del fields["command"]
        worded = translations([*self.notes, *self.faults, *self.remarks, *self.meanings.values()])
        return json.dumps(fields | ({"translations": worded} if worded else {}))

    @classmethod
    def from_json(cls, text: str) -> "About":
        known = {field.name for field in dataclasses.fields(cls)}  # A later version may have added others.
        stored = json.loads(text)
        fields, worded = {name: stored[name] for name in known & stored.keys()}, stored.get("translations", {})
        for name in ("notes", "faults", "remarks"):
            fields[name] = [recalled(english, worded) for english in fields[name]]
        fields["meanings"] = {name: recalled(english, worded) for name, english in fields["meanings"].items()}
        return cls(**{**fields, "settings": Settings(**fields["settings"])})


def fixed_numbers(problem: Problem) -> dict[str, float]:
    return {name: float(value) for name, value in problem.params.items() if isinstance(value, int | float | np.number)}


def _plain(label: object) -> str | float:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else str(label)
