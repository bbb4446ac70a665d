import inspect
import subprocess
import sys

import pandas as pd
import typer
from typer.testing import CliRunner

from epijax.cli.data import data
from epijax.cli.reading import OPTIONS
from epijax.data import read
from epijax.data.export import to_csv


def run(*arguments):
    app = typer.Typer()
    app.command()(data)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_counts_go_to_standard_output_and_notes_to_standard_error(saved):
    path = saved("data;uf;casos acumulados\n16/03/2020;MG;20\n15/03/2020;MG;8\n14/03/2020;MG;9\n14/03/2020;RJ;1\n")
    result = run(path, "--place", "minas gerais", "--until", "2020-03-15")
    assert result.stdout == "date,cases,deaths\n2020-03-14,9,\n2020-03-15,8,\n"
    assert "21,168,791" in result.stderr and "corrected downwards on 2020-03-15" in result.stderr
    assert "2020-03-14,8," in run(path, "--place", "MG", "--cleaned").stdout


def test_every_keyword_of_read_is_an_option():
    assert list(inspect.signature(read).parameters)[1:] == list(OPTIONS)


def test_help_does_not_wait_for_pandas():
    code = "import sys, epijax.cli.data; assert not {'pandas', 'jax'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=a": ["=1+1", " @x", "a;-b", "Embu-Guaçu"], "n": [-1.5, 2, 3, 4]})
    assert to_csv(frame) == "'=a,n\n'=1+1,-1.5\n' @x,2.0\na;'-b,3.0\nEmbu-Guaçu,4.0\n"
    assert to_csv(frame.astype({"=a": "category"}).set_index("=a")) == to_csv(frame)
    assert frame.iloc[0, 0] == "=1+1"
