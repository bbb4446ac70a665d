"""What the last release offered and stored keeps working: its names, flags, examples and files."""

import inspect
import json
import re
import runpy
import shlex
import shutil
import subprocess
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import typer.main
import xarray as xr

import epijax as ej
from epijax.cli import app

RELEASE = "341fd87"
ROOT = Path(__file__).resolve().parents[1]
EXAMPLE_PAGES = ["README.md", *(str(path.relative_to(ROOT)) for path in sorted(ROOT.glob("docs/**/*.md")))]


@pytest.fixture(scope="module")
def released():
    """The folder of files that the release made, which is not part of the repository."""
    folder = ROOT.parent / "shared" / "released"
    if not folder.is_dir():
        pytest.skip("the released files are not beside this checkout")
    return folder


@pytest.fixture(scope="module")
def surface(released):
    return json.loads((released / "surface.json").read_text())


@pytest.fixture(scope="module")
def make(released):
    """The model, the problem and the sweep from which those files were made."""
    return runpy.run_path(str(released / "make.py"))


@pytest.fixture(scope="module")
def pages():
    """The release's README and manual, from git's history."""

    def git(*arguments):
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8", check=True).stdout

    try:
        names = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs").split()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this copy does not have the release in its git history")
    return {name: git("show", f"{RELEASE}:{name}") for name in names if name.endswith(".md")}


def code_in(text, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


def breaks(promised, signature):
    """The ways in which a call that suited the `promised` parameters can fail on `signature`."""
    now = list(signature.parameters.values())
    by_position = [p.name for p in now if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    by_name = [p.name for p in now if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    required = {p.name for p in now if p.default is p.empty and not p.kind.name.startswith("VAR")}
    found = [f"needs {name}" for name in required - {name for name, _, has_default in promised if not has_default}]
    for position, (name, kind, _) in enumerate(promised):
        if kind.startswith("POSITIONAL") and by_position[position : position + 1] != [name]:
            found.append(f"moved {name}")
        if kind in ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY") and name not in by_name:
            found.append(f"lost {name}")
        if kind.startswith("VAR") and kind not in [p.kind.name for p in now]:
            found.append(f"lost the open-ended {name}")
    return found


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, *, c=2, d=3: None, []),
        (lambda a, *, b=1, c=2: None, ["moved b"]),
        (lambda a, b=1: None, ["lost c"]),
        (lambda a, b, c=2: None, ["needs b"]),
    ],
)
def test_a_break_is_noticed(function, expected):
    promised = [
        ["a", "POSITIONAL_OR_KEYWORD", False],
        ["b", "POSITIONAL_OR_KEYWORD", True],
        ["c", "KEYWORD_ONLY", True],
    ]
    assert breaks(promised, inspect.signature(function)) == expected


def test_functions_and_their_arguments(surface, make):
    found = {}
    for label, promised in surface["python"].items():
        thing = reduce(getattr, label.split("."), ej)
        if label not in make["RESULTS"] and not label.startswith("Epijax"):  # Those are never called.
            found[label] = breaks(promised, inspect.signature(thing))
    assert len(found) > 60 and {label: faults for label, faults in found.items() if faults} == {}


def test_commands_and_their_flags(surface, make):
    now = make["surface"]()["commands"]
    assert {name: set(flags) - set(now[name]) for name, flags in surface["commands"].items()} == {
        name: set() for name in surface["commands"]
    }


def test_the_commands_in_the_manual_are_still_understood(pages):
    lines = [line for text in pages.values() for line in code_in(text, "sh").splitlines() if line.startswith("epijax ")]
    assert len(lines) >= 8
    for _, name, *arguments in (shlex.split(line, comments=True) for line in lines):
        assert typer.main.get_command(app).commands[name].make_context(name, arguments).params


@pytest.mark.slow
def test_the_examples_in_the_manual_still_run(pages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = {name: code for name, text in pages.items() if (code := code_in(text, "python"))}
    assert "from epijax.data.cleaning import clean" in examples["docs/data.md"]
    for name, code in examples.items():
        # A page whose examples still begin with these is run by test_docs.
        if not (
            name in EXAMPLE_PAGES and code_in((ROOT / name).read_text(encoding="utf-8"), "python").startswith(code)
        ):
            exec(compile(code, name, "exec"), {})


@pytest.mark.slow
def test_a_saved_posterior_opens_whole_and_forecasts(released, make, tmp_path):
    posterior = ej.load(released / "school.nc", make["school"]())
    with (
        xr.open_datatree(released / "school.nc") as stored,
        xr.open_datatree(posterior.save(tmp_path / "p.nc")) as again,
    ):
        assert json.loads(again.attrs["epijax"]).items() >= json.loads(stored.attrs["epijax"]).items()
        for name, group in stored.children.items():
            xr.testing.assert_identical(again[name].to_dataset(), group.to_dataset())
    expected = ej.forecast(posterior, 7, draws=200).expected["in_bed"].isel(scenario=0)
    for draw in (0, 199):
        values = {name: posterior.draws[name].ravel()[draw] for name in ("beta", "gamma")}
        np.testing.assert_allclose(expected[draw], ej.simulate(make["MODEL"], {"N": 763, **values}, 21)["I"], rtol=2e-3)


@pytest.mark.slow
def test_a_saved_default_forecast_comes_back_as_it_was(released, surface):
    expected = ej.forecast(ej.load(released / "minas-gerais.nc"), 14, draws=4000).expected["new_cases"]
    median = float(expected.sel(date="2020-07-27").median())
    assert median == pytest.approx(surface["median_new_cases_on_2020-07-27"], rel=1e-6)


def test_a_stored_sweep_opens_and_is_taken_up_again(released, make, tmp_path):
    pytest.importorskip("zarr")
    shutil.unpack_archive(released / "sweep.zarr.zip", tmp_path)
    stored = xr.open_zarr(tmp_path, consolidated=False).load()
    resumed, fresh = make["sweep"](tmp_path), make["sweep"]()
    for name in ("S", "I", "R", "ok"):
        np.testing.assert_array_equal(resumed[name], stored[name])
        np.testing.assert_allclose(fresh[name], stored[name], rtol=1e-4)
