import http.server
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import datasets

NAME = "cases-brazil-states.csv"


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Point the download at a loopback server for a folder, and the cache at an empty one."""
    monkeypatch.setenv("EPIJAX_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    servers = []

    def start(folder):
        handler = partial(http.server.SimpleHTTPRequestHandler, directory=folder)
        servers.append(server := http.server.HTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{server.server_port}/{NAME}")

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_brazil_is_downloaded_once_and_matches_the_series(real_data, serve, tmp_path):
    for place, series, folder in [("Brazil", "brazil", real_data / "sources"), ("mg", "minas-gerais", tmp_path)]:
        serve(folder)
        frame, expected = datasets.brazil(place), pd.read_csv(real_data / f"series/{series}.csv", index_col="date")
        assert frame.index.strftime("%Y-%m-%d").tolist() == expected.index.tolist()
        np.testing.assert_array_equal(frame[list(expected)], expected)
    assert frame.attrs["population"] == 21_168_791 and "third_dose" in frame


def test_without_the_file_it_says_what_to_download_and_where(serve, tmp_path):
    serve(tmp_path)
    with pytest.raises(EpijaxError, match=f"Download http.*{NAME} and save it.*cache"):
        datasets.brazil()
    with pytest.raises(EpijaxError, match="Did you mean 'Bahia'"):
        datasets.brazil("Baia")


def test_another_file_is_neither_used_nor_overwritten(serve, tmp_path):
    (tmp_path / NAME).write_text("served")
    serve(tmp_path)
    with pytest.raises(EpijaxError, match="SHA-256"):
        datasets.brazil()
    assert not list((tmp_path / "cache").iterdir())
    (tmp_path / "cache" / NAME).write_text("mine")
    with pytest.raises(EpijaxError, match="SHA-256"):
        datasets.brazil()
    assert (tmp_path / "cache" / NAME).read_text() == "mine"


def test_boarding_school_is_the_published_series(real_data):
    frame, raw = datasets.boarding_school(), pd.read_csv(real_data / "reference/influenza_england_1978_school.csv")
    assert frame["in_bed"].tolist() == raw["in_bed"].tolist() and frame.attrs["population"] == 763
    assert frame.index.strftime("%Y-%m-%d").tolist() == raw["date"].tolist()


def test_the_data_layer_is_light():
    code = (
        "import sys; from epijax.data import datasets, cleaning; datasets.boarding_school();"
        "assert not {'jax', 'pooch', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
