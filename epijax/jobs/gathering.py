"""The files of all places together, from those in each one's folder."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from epijax._errors import warn
from epijax._files import write_text
from epijax.data.export import to_csv
from epijax.data.options import listed
from epijax.jobs.outputs import write_summary
from epijax.jobs.task import Task
from epijax.report.overview import Listed, write_overview
from epijax.surveillance.briefing import disease_of_recipe
from epijax.surveillance.hub_checks import checked_text
from epijax.surveillance.verdict import Trust, judge_places

_KEPT = ("trust", "reasons", "outlook", "converged", "rhat_max", "ess_bulk_min", "divergences")
"""Of each place's summary."""


def gather(
    done: Mapping[str, Task], failed: Mapping[str, str], out: Path, target: Path, command: str | None
) -> pd.DataFrame:
    """Write into `target`, from the folders under `out` that are the keys of `done`. Returns each place's verdict."""
    first = next(iter(done.values()))
    own = {folder: json.loads((out / folder / "summary.json").read_text(encoding="utf-8")) for folder in done}
    plain_hubverse = first.request.hubverse and first.request.hub is None
    for name in ("forecast.csv", "weekly.csv", *["hubverse.csv"] * plain_hubverse):
        _join({task.place: out / folder / name for folder, task in done.items()}, target / name)
    if entries := {folder: task.entry for folder, task in done.items() if task.entry}:
        rows = pd.concat(_as_text(out / folder / "hubverse.csv") for folder in entries)
        write_text(target / "hubverse.csv", checked_text(next(iter(entries.values())).hub, rows))
        if doubtful := [done[folder].place for folder in entries if own[folder]["trust"] == "bad"]:
            warn(f"The hub's file has forecasts that are not to be relied on: {listed(doubtful, 12, '; ')}.")

    trust = judge_places([summary["trust"] for summary in own.values()], len(failed))
    places = {done[folder].place: {"folder": folder, **{part: own[folder][part] for part in _KEPT}} for folder in done}
    repeat = {part: next(iter(own.values()))["repeat"][part] for part in ("seed", "versions", "sha256")}
    write_summary(target, {**_worst(places, trust), "failed": dict(failed), "repeat": {"command": command, **repeat}})
    shown = [Listed(task.title or task.place, f, own[f]["trust"], own[f]["outlook"]) for f, task in done.items()]
    disease = disease_of_recipe(first.recipe)
    write_overview(shown, failed, trust, disease, command, target / "report.html", first.request.lang)

    verdicts = {name: (one["trust"], " ".join(one["reasons"]), one["folder"]) for name, one in places.items()}
    verdicts |= {name: ("bad", reason, None) for name, reason in failed.items()}
    return pd.DataFrame(verdicts.values(), pd.Index(verdicts, name="place"), ["trust", "verdict", "folder"])


def _as_text(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def _join(files: Mapping[str, Path], target: Path) -> None:
    """One place at a time, as all of them may not fit in memory."""
    with open(target, "w", encoding="utf-8", newline="") as joined:
        for number, (place, path) in enumerate(files.items()):
            text = to_csv(_as_text(path).assign(**{"location" if path.name == "hubverse.csv" else "place": place}))
            joined.write(text.split("\n", 1)[1] if number else text)


def _worst(places: dict[str, dict[str, Any]], trust: Trust) -> dict[str, object]:
    checks = pd.DataFrame(places.values())
    return {
        "trust": trust.level,
        "reasons": [trust.heading, *trust.reasons],
        "converged": bool(checks["converged"].all()),
        "rhat_max": float(checks["rhat_max"].astype(float).max(skipna=False)),
        "ess_bulk_min": float(checks["ess_bulk_min"].min()),
        "divergences": int(checks["divergences"].sum()),
        "places": places,
    }
