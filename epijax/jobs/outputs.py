"""The files that record a run: its summary, its posterior and its report."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from epijax._files import write_text
from epijax.report.contents import Contents
from epijax.report.posterior import write_report
from epijax.surveillance.verdict import Trust

SUMMARY_VERSION = 1


class Origin(NamedTuple):
    """What a run was made from."""

    command: str | None
    sha256: Mapping[str, str]


def write_run(folder: Path, contents: Contents, origin: Origin, lang: str) -> Trust:
    """Write `summary.json`, `posterior.nc` and `report.html`. Returns the verdict that they give."""
    posterior, backtest, trust, briefing = contents.posterior, contents.backtest, contents.trust, contents.briefing
    posterior.about = about = dataclasses.replace(posterior.about, command=origin.command)
    summary = {
        "trust": trust.level,
        "reasons": [trust.heading, *trust.reasons],
        **({"outlook": briefing.summary()} if briefing else {}),
        "converged": posterior.converged,
        "verdict": posterior.verdict,
        **posterior.diagnostics,
        "estimates": posterior.summary().to_dict("index"),
        "record": backtest.summary().reset_index().to_dict("records") if backtest else None,
        "notes": about.notes,
        "repeat": {
            "command": origin.command,
            **about.settings.stated(),
            "versions": about.versions,
            "sha256": origin.sha256,
        },
    }
    write_summary(folder, summary)
    posterior.save(folder / "posterior.nc")
    write_report(contents, folder / "report.html", lang)
    return trust


def write_summary(folder: Path, summary: Mapping[str, object]) -> None:
    versioned = _valid_json({"format_version": SUMMARY_VERSION, **summary})
    write_text(folder / "summary.json", json.dumps(versioned, indent=2, ensure_ascii=False) + "\n")


def _valid_json(value: object) -> object:
    if isinstance(value, dict):
        return {key: _valid_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(_valid_json, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value
