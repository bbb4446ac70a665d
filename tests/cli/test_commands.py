import json
import os
import re
import shlex
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.cli import main
from epijax.cli.options import _MODEL

pytestmark = pytest.mark.slow
PLACE, MASKS, LEVEL = "=1+1 <b>Vila</b>", "_<i>máscaras", 2650
SCENARIOS = {MASKS: 0.5, "festa": 1.5}


def epijax(*arguments):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as exited:
        patch.setattr(sys, "argv", ["epijax", *map(str, arguments)])
        main()
    return exited.value.code


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("data") / "counts.csv"
    rate = 100 * np.exp(0.01 * np.arange(140))
    columns = {"place": PLACE, "cases": rng.poisson(rate).cumsum(), "deaths": rng.poisson(rate / 30).cumsum()}
    pd.DataFrame(columns, pd.date_range("2021-01-01", periods=140, name="date")).to_csv(path)
    return path


@pytest.fixture(scope="module")
def out(counts):
    options = ["--population", 3_000_000, "--until", "2021-05-10", "--days", 15, "--hubverse", "--backtest", 2]
    options += ["--level", LEVEL, *(f"--scenario={name}={factor}" for name, factor in SCENARIOS.items())]
    assert epijax("forecast", counts, *options, "--out", counts.parent / "out") == 0
    return counts.parent / "out"


def test_forecast_writes_the_contracts_files(out, counts):
    assert sorted(os.listdir(out)) == [
        "forecast.csv",
        "hubverse.csv",
        "posterior.nc",
        "report.html",
        "summary.json",
        "weekly.csv",
    ]
    table = pd.read_csv(out / "forecast.csv")
    assert list(table) == ["scenario", "date", "variable", "quantile", "value"]
    assert len(table) == 3 * 15 * 4 * 23 and (table["date"].min(), table["date"].max()) == ("2021-05-11", "2021-05-25")
    values = table.set_index(["variable", "date", "quantile", "scenario"])["value"].unstack()
    assert (values[MASKS] <= values["current"]).all() and (values["current"] <= values["festa"]).all()
    truth = pd.read_csv(counts, index_col=0)
    for name in ("cases", "deaths"):
        assert values.loc[name].min().min() >= truth.loc["2021-05-10", name]
        low, high = values["current"][name, "2021-05-20"][[0.025, 0.975]]
        assert low < truth.loc["2021-05-20", name] < high
    summary = json.loads((out / "summary.json").read_text())
    assert summary["rhat_max"] < 1.02 and summary["ess_bulk_min"] >= 400 and summary["divergences"] < 40
    assert summary["trust"] == "care" and "untested" in summary["reasons"][1]
    weekly = pd.read_csv(out / "weekly.csv").query("variable == 'new_deaths' and horizon == 1")
    assert set(weekly["end"]) == {"2021-05-17"} and set(weekly["place"]) == {f"'{PLACE}"}
    totals = values["current"]["deaths", "2021-05-17"]
    np.testing.assert_allclose(weekly["value"], totals - truth.loc["2021-05-10", "deaths"], atol=0.02)


def numbers_in(text):
    return [float(figure.replace(",", "")) for figure in re.findall(r"\d[\d,]*", text)]


def test_the_report_says_what_the_rows_and_the_files_say(out, counts, browse):
    page, table = browse(out / "report.html", "en"), pd.read_csv(out / "forecast.csv")
    truth = pd.read_csv(counts, index_col=0).loc[:"2021-05-10"]
    totals = table.query("date == '2021-05-24'").set_index(["variable", "scenario", "quantile"])["value"].sort_index()
    coming = totals["cases", "current"][[0.5, 0.025, 0.975]] - truth["cases"].iloc[-1]
    middle, weeks, low, high, _, last = numbers_in(finding := page.inner_text(".finding"))
    assert [middle, low, high] == pytest.approx(coming.tolist(), rel=0.02) and "growing" in finding
    assert (weeks, last) == (2, truth["cases"].diff(14).iloc[-1])
    assert page.inner_text("h1") == f"Forecast for {PLACE}" and "COVID-19" in page.inner_text(".context")
    assert page.locator("header img").bounding_box()["y"] < 300 and page.locator("img").count() >= 8

    def row(section, name):
        return page.locator("section", has_text=section).locator("tr", has_text=name).locator("td").all_inner_texts()

    spared = totals["deaths", "current", 0.5] - totals["deaths", MASKS, 0.5]
    assert "fewer" in (cell := row("each scenario", MASKS)[3]) and numbers_in(cell)[0] == pytest.approx(spared, abs=3)
    first = pd.read_csv(out / "weekly.csv").query("variable == 'new_cases' and horizon == 1")
    above = 100 * (1 - np.interp(LEVEL, first["value"], first["quantile"]))
    assert 10 < above < 90 and numbers_in(row("pass the level", "17 May")[0]) == pytest.approx([above], abs=4)
    assert set(pd.read_csv(out / "hubverse.csv")["location"]) == {f"'{PLACE}"}


def test_the_stated_command_repeats_the_run_also_in_portuguese(out, tmp_path, browse):
    command = shlex.split(json.loads((out / "summary.json").read_text())["repeat"]["command"])
    assert epijax(*command[1:-1], tmp_path, "--lang", "pt") == 0
    assert (tmp_path / "forecast.csv").read_text() == (out / "forecast.csv").read_text()
    english, page = browse(out / "report.html", "en"), browse(tmp_path / "report.html", "pt")
    assert numbers_in(page.inner_text(".finding").replace(".", "")) == numbers_in(english.inner_text(".finding"))
    assert page.inner_text("h1") == f"Previsão para {PLACE}" and "10 de maio de 2021" in page.inner_text(".context")


def test_a_saved_run_keeps_its_notes_in_every_language(out, tmp_path):
    page = ej.load(out / "posterior.nc").report(tmp_path / "r.html", lang="es").read_text()
    assert "Leído como tabla simple: 130 filas" in page and "Las muestras proceden" in page


def test_sweep(out, tmp_path, browse):
    table = "name;factor;start;lasting\n=cmd<i>;0,5;0;\nlate;0,5;2021-05-20;\nbrief;0,5;0;10\nsame;1;;\n"
    (tmp_path / "s.csv").write_text(table, encoding="utf-16")
    for lang in ("pt", "en"):
        options = ["--days", 40, "--draws", 50, "--store", tmp_path / "z", "--lang", lang]
        assert epijax("sweep", out, tmp_path / "s.csv", *options, "--out", tmp_path) == 0
        page = browse(tmp_path / "report.html", lang)
    results = pd.read_csv(tmp_path / "results.csv", index_col="name")
    averted = results["deaths_averted"]
    assert averted["'=cmd<i>"] > averted["late"] > 0 < averted["brief"] < averted["'=cmd<i>"]
    assert averted["same"] == averted["no change"] == 0 and results.loc["late", "start"] == 10
    assert "“=cmd<i>” does best" in (finding := page.inner_text(".finding")) and PLACE in page.inner_text("h1")
    assert numbers_in(finding)[1] == pytest.approx(averted["'=cmd<i>"], rel=0.05)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,factor,strat\na,1,2", "Did you mean 'start'"),
        ("factor\n-1", "Line 2"),
        ("name,factor\na,0,5", "decimal comma"),
        ("x\n1", "headed factor"),
    ],
)
def test_mistakes_in_a_table_of_scenarios(out, tmp_path, capsys, table, message):
    (tmp_path / "s.csv").write_text(table)
    assert epijax("sweep", out, tmp_path / "s.csv", "--out", tmp_path) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("lang", ["en", "pt"])
def test_backtest(counts, tmp_path, browse, lang):
    options = ["--population", 3e6, "--origins", 2, "--every", 14, "--lang", lang]
    assert epijax("backtest", counts, *options, "--out", tmp_path) == 0
    scores = pd.read_csv(tmp_path / "scores.csv").query("model == 'epijax' and variable == 'new_cases'")
    assert scores.groupby("origin").size().to_dict() == {"2021-04-29": 3, "2021-05-13": 1}
    assert scores["coverage_95"].all() and PLACE in browse(tmp_path / "report.html", lang).inner_text("h1")


def test_cases_without_deaths(counts, tmp_path):
    pd.read_csv(counts)[["date", "cases"]].to_csv(tmp_path / "c.csv", index=False)
    assert epijax("forecast", tmp_path / "c.csv", "--population", 3e6, "--out", tmp_path) == 0
    assert set(pd.read_csv(tmp_path / "forecast.csv")["variable"]) == {"cases", "new_cases"}
    assert "<h1>Forecast of new cases</h1>" in (tmp_path / "report.html").read_text()  # Not of the file's name.


@pytest.mark.examples
def test_demo(tmp_path):
    assert epijax("demo", "--out", tmp_path) == 0
    assert ej.load(tmp_path / "posterior.nc").draws["beta"].mean() == pytest.approx(1.73, abs=0.02)
    page = (tmp_path / "report.html").read_text()
    assert "The checks passed" in page and re.search(
        r"the peak of “in bed” would be \d+ \(\d+ to \d+\) rather than", page
    )
    reports = [*(tmp_path / "simulated").rglob("report.html")]
    assert len(reports) == 4 and all("(simulated data)" in report.read_text() for report in reports)


def test_mistakes_give_one_message_and_status_2(counts, tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    for arguments, message in [
        (["forecast", tmp_path / "none.csv", "--out", tmp_path], "Cannot read"),
        (["forecast", counts, "--out", tmp_path], "--population"),
        (["forecast", counts, "--population", 3e6, "--until", "soon", "--out", tmp_path], "soon"),
        (["forecast", counts, "--all-places", "--population", 3e6, "--out", tmp_path], "--populations"),
        (["forecast", counts, "--scenario", "masks", "--out", tmp_path], "masks=0.8"),
        (["forecast", counts, "--level", "1,500", "--out", tmp_path], "no mark between thousands"),
        (["forecast", counts, "--population", 3e6, "--level", "admissions=5", "--out", tmp_path], "cases, deaths"),
        (["forecast", counts, "--population", 3e6, "--scenario", "current=2", "--out", tmp_path], "name of its own"),
        (["forecast", counts, "--hub-target", "x", "--out", tmp_path], "tasks.json"),
        (["backtest", counts, "--lang", "de", "--out", tmp_path], "en, pt, es"),
        (["demo", "--out", tmp_path / "file" / "inside"], "Choose another --out"),
        (["sweep", counts, counts, "--out", tmp_path], "not a netCDF file"),
    ]:
        assert epijax(*arguments) == 2
        assert message in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["file"]


def test_ctrl_c_leaves_earlier_results_and_no_traceback(tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    command = [sys.executable, "-m", "epijax", "demo", "--out", tmp_path]
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job inherits deafness to Ctrl-C.
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        assert "Fitting" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("report.html", "earlier")]


def test_the_flags_defaults_are_the_librarys():
    assert {name: default for name, (default, _) in _MODEL.items()} | {
        "others": None
    } == ej.default_problem.__kwdefaults__


def test_one_call_in_python_does_all_that_the_command_does(out, counts, tmp_path):
    steps = []
    options = {
        "until": "2021-05-10",
        "days": 15,
        "hubverse": True,
        "backtest": 2,
        "level": LEVEL,
        "scenarios": SCENARIOS,
    }
    result = ej.default_forecast(counts, 3_000_000, out=tmp_path, log=steps.append, **options)
    assert result.files == tuple(tmp_path / name for name in sorted(os.listdir(out)))
    for name in ("forecast.csv", "hubverse.csv", "summary.json", "report.html"):
        assert (tmp_path / name).read_text().replace(str(tmp_path), str(out)) == (out / name).read_text()
    assert f'class="trust {result.trust}"' in (out / "report.html").read_text() and "untested" in result.verdict
    assert steps[-1].startswith("The sampler converged.")
