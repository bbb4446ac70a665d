"""Data to start with: one small outbreak that is built in, and Brazil's COVID-19 series, downloaded once."""

import os
from pathlib import Path

import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax._language import tr
from epijax.data import ibge
from epijax.data.reader import read

__all__ = ["boarding_school", "brazil"]

_NAME = "cases-brazil-states.csv"
_URL = f"https://raw.githubusercontent.com/gerson23/streamcovid/53fed0acf98eb65fe2228cbab8a4985de326d50f/{_NAME}"
_SHA256 = "bac54b77a206ceaaaa94794b0b1cd073d1e32bb92bf150e0fc3f26347030977d"
_CREDIT = tr("Ministry of Health counts, compiled by W. Cota (doi:10.1590/SciELOPreprints.362), CC BY-SA 4.0.")


def boarding_school() -> pd.DataFrame:
    """Boys in bed with influenza each day, of 763 at an English boarding school in 1978 (BMJ 1978;1:578)."""
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    frame = pd.DataFrame({"in_bed": in_bed}, pd.date_range("1978-01-22", periods=len(in_bed), name="date"), dtype=float)
    frame.attrs = {
        "place": "English boarding school",
        "population": 763,
        "notes": [tr("Source: {source}.", source="BMJ 1978;1:578")],
    }
    return frame


def brazil(place: str | int = "Brazil") -> pd.DataFrame:
    """COVID-19 cases, deaths, recoveries and vaccinations in Brazil or a state, to 2022-04-24, as `read` gives them.

    The file is downloaded once, into the folder that `EPIJAX_DATA` names or else the user's cache.
    """
    unit = ibge.find(place)
    if unit is None:
        raise unknown("state of Brazil called", str(place), [unit.name for unit in (ibge.BRAZIL, *ibge.STATES)])
    frame = read(_fetch(), place=unit.short, cases_column="totalCasesMS", deaths_column="deathsMS", counts="cumulative")
    if unit is ibge.BRAZIL:  # The file opens a day before the Ministry's first case.
        frame = frame.loc[frame["cases"].gt(0).idxmax() :].copy()
    frame.attrs["notes"] = [_CREDIT, tr("The population is IBGE's estimate for 2019.")]
    return frame


def _fetch() -> Path:
    import pooch

    folder = Path(os.path.expanduser(os.environ.get("EPIJAX_DATA") or pooch.os_cache("epijax") / "data"))
    by_hand = f"Download {_URL} and save it, unchanged, as {folder / _NAME}. EPIJAX_DATA can name another folder."
    try:
        if (folder / _NAME).exists():  # It may be the user's own newer edition, which pooch would overwrite.
            if pooch.file_hash(str(folder / _NAME)) != _SHA256:
                raise EpijaxError(f"{folder / _NAME} does not have the expected SHA-256. Move it away, or: {by_hand}")
            return folder / _NAME
        return Path(
            pooch.retrieve(_URL, f"sha256:{_SHA256}", _NAME, folder, downloader=pooch.HTTPDownloader(timeout=30))
        )
    except EpijaxError:
        raise
    except OSError as error:
        raise EpijaxError(f"Cannot fetch the data for Brazil ({type(error).__name__}). {by_hand}") from error
    except ValueError as error:
        raise EpijaxError(f"The download does not have the expected SHA-256 and was discarded. {by_hand}") from error
