"""A hub's rules, held against the text of a file before it is written."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax.data.options import listed
from epijax.surveillance.hub import END_COLUMNS, Hub, Json, Target, allowed, required
from epijax.surveillance.hub_rows import ABSENT


def checked_text(hub: Hub, table: pd.DataFrame) -> str:
    """The file, if the hub would take it. Its text is the hub's own, and so is not escaped for spreadsheets."""
    if faults := [*dict.fromkeys(_faults(hub, table.reset_index(drop=True)))]:
        raise EpijaxError(f"The hub would refuse this forecast, so hubverse.csv was not written: {'; '.join(faults)}.")
    return table.to_csv(index=False, lineterminator="\n")


def _faults(hub: Hub, table: pd.DataFrame) -> Iterator[str]:
    target = hub.target
    if table.empty:
        yield f"epijax can give none of its horizons or types of output for {target.name!r}"
    if table.duplicated([*target.columns, "output_type", "output_type_id"]).any():
        yield "two places have the same location, or it has no column for that"
    # For each part, whether each cell is one that it allows.
    fits = [
        pd.DataFrame({name: table[name].isin(map(str, part.values(name) or [ABSENT])) for name in part.columns})
        for part in hub.parts
    ]
    for name in target.columns:
        if others := set(table[name][~np.any([fit[name] for fit in fits], axis=0)]):
            yield f"{name} may not be {listed(sorted(others))}"
    for part, fit in zip(hub.parts, fits, strict=True):
        own = table[fit.all(axis=1)]
        yield from _lacking_tasks(part, own)
        yield from _output_faults(part, own)
    for task in target.round["model_tasks"]:
        for other in (Target(target.round, task, metadata) for metadata in task["target_metadata"]):
            keys = (other.metadata.get("target_keys") or {}).items()
            if other.name != target.name and keys and all(value in other.needs(name) for name, value in keys):
                yield f"it also requires the target {other.name!r}"


def _lacking_tasks(part: Target, table: pd.DataFrame) -> Iterator[str]:
    """Each optional choice that is taken needs every combination of the required ones."""
    # The dates follow from the round and the horizon, so the hub does not ask for their combinations.
    free = [name for name in part.columns if name not in (part.round_column, *END_COLUMNS)]
    needed = {name: [*map(str, part.needs(name))] for name in free if part.needs(name)}
    groups = [rows for _, rows in table.groupby([name for name in part.columns if name not in (*needed, *END_COLUMNS)])]
    for rows in groups or [table] * ("location" in needed):
        present = set(rows[[*needed]].itertuples(index=False, name=None))
        if needed and (lacking := [each for each in itertools.product(*needed.values()) if each not in present]):
            yield f"it requires {', '.join(needed)} = {listed((', '.join(each) for each in lacking), 4, '; ')}"


def _output_faults(part: Target, table: pd.DataFrame) -> Iterator[str]:
    tasks = len(table.drop_duplicates(part.columns))
    for output, settings in part.task["output_type"].items():
        rows = table[table["output_type"] == output]
        if len(rows.drop_duplicates(part.columns)) < tasks and (len(rows) or part.is_required(output)):
            yield f"it requires output of the type {output}, in a form that epijax does not give"
        elif len(rows):
            yield from _value_faults(output, settings["value"], rows["value"].astype(float))
            yield from (_sample_faults if output == "sample" else _id_faults)(part, settings, rows)


def _value_faults(output: str, settings: Json, values: pd.Series) -> Iterator[str]:
    least, most = settings.get("minimum", -np.inf), settings.get("maximum", np.inf)
    if not (np.isfinite(values) & values.between(least, most)).all():
        yield f"a {output} must lie from {least} to {most}, and these run from {values.min():g} to {values.max():g}"
    if settings["type"] == "integer" and (values % 1).any():
        yield f"a {output} must be a whole number"


def _id_faults(target: Target, settings: Json, rows: pd.DataFrame) -> Iterator[str]:
    choices = settings.get("output_type_id") or {}
    needed, known = {*map(str, required(choices))}, {*map(str, allowed(choices) or [ABSENT])}
    for _, task in rows.groupby(target.columns):
        if not needed <= set(task["output_type_id"]) <= known:
            yield "the values of output_type_id are not the hub's"
        elif len(task) > 1:
            ordered = task[["output_type_id", "value"]].astype(float).sort_values("output_type_id")
            if not ordered["value"].is_monotonic_increasing:
                yield "values must not fall as output_type_id rises"


def _sample_faults(target: Target, settings: Json, rows: pd.DataFrame) -> Iterator[str]:
    settings, ids = settings["output_type_id_params"], rows["output_type_id"]
    least, most = settings["min_samples_per_task"], settings["max_samples_per_task"]
    if not (sizes := rows.groupby(target.columns).size()).between(least, most).all():
        yield f"it wants {least} to {most} samples of each task, and epijax gives {sizes.min()}"
    if ids.str.len().max() > settings.get("max_length", np.inf):
        yield f"a sample's id may have {settings['max_length']} characters"
    apart = settings.get("compound_taskid_set") or target.columns
    if len(rows.drop_duplicates([*apart, "output_type_id"])) > ids.nunique():
        yield f"a sample must be of one {', '.join(apart)}"
