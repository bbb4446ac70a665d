import importlib
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).resolve().parents[2] / "experiments"


@pytest.fixture
def experiment(monkeypatch):
    """Import a script by name, as it sees itself when it is run."""
    monkeypatch.syspath_prepend(EXPERIMENTS)
    return importlib.import_module
