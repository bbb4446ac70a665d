"""A table of scenarios as an analyst saves it."""

import csv
import datetime
import math
from pathlib import Path

import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax.data import containers, numbers
from epijax.data.options import Options
from epijax.data.tables import encoding_of

DEFAULTS = {"factor": math.nan, "start": 0.0, "over": 7.0, "lasting": math.inf}


def read_scenarios(path: Path, origin: pd.Timestamp) -> pd.DataFrame:
    """Columns `name` and the fields of a `Change`, with a first row for no change. Starts count from `origin`."""
    sheets = containers.members(path, Options())
    if len(sheets) != 1:
        raise EpijaxError(f"{path} holds {len(sheets)} tables. Save the scenarios alone.")
    with containers.reading(str(path)), sheets[0].open() as stream:
        content = stream.read()
    lines = content.decode(encoding_of(content, sheets[0].encoding), "replace").lstrip("\ufeff").splitlines()
    top = next((i for i, line in enumerate(lines) if "factor" in line.casefold()), None)
    if top is None:
        raise EpijaxError(f"{path} needs a column headed factor, and may have name, start, over and lasting.")
    reader = csv.reader(lines[top:], delimiter=max(";\t,", key=lines[top].count))
    header = [cell.strip().casefold() for cell in next(reader)]
    for name in set(header) - {"", "name", *DEFAULTS}:
        raise unknown("scenario column", name, ["name", *DEFAULTS])
    rows = [{"name": "no change", **DEFAULTS, "factor": 1.0}]
    for cells in reader:
        where = f"Line {top + reader.line_num} of {path.name}"
        given = {name: cell.strip() for name, cell in zip(header, cells, strict=False) if cell.strip()}
        if "" in given or any(cell.strip() for cell in cells[len(header) :]):
            raise EpijaxError(f"{where} has more values than there are headers. Is there a decimal comma?")
        if given:
            values = {name: _value(where, name, given.get(name), origin) for name in DEFAULTS}
            rows.append({"name": given.get("name", f"scenario {len(rows)}"), **values})
    if len(rows) == 1:
        raise EpijaxError(f"{path} has no scenario under its header.")
    return pd.DataFrame(rows)


def _value(where: str, name: str, text: str | None, origin: pd.Timestamp) -> float:
    # No factor or number of days runs to thousands, so a comma is a decimal mark.
    value = DEFAULTS[name] if text is None else numbers.value(text, "," if "," in text else ".")
    if value is None and name == "start":
        try:
            value = (datetime.datetime.fromisoformat(str(text)).date() - origin.date()).days
        except ValueError:
            raise EpijaxError(
                f"{where}: start must be a number of days or a date as YYYY-MM-DD, not {text!r}."
            ) from None
    if value is None or not value >= 0:
        raise EpijaxError(
            f"{where}: {name} must be a number, zero or more, or for start a date from {origin:%Y-%m-%d} on; "
            f"not {text or ''!r}."
        )
    return float(value)
