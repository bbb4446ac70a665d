import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file and return its path."""

    def save(content, name="counts.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def outbreak():
    """Seeded totals that pass a thousand and span a month's end."""

    def make(seed=0, days=60):
        rng = np.random.default_rng(seed)
        new = {"cases": rng.poisson(150, days), "deaths": rng.poisson(4, days)}
        return pd.DataFrame(new, pd.date_range("2020-03-05", periods=days, name="date")).cumsum()

    return make
