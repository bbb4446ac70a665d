"""Each recipe runs as written, and recovers the values from which SciPy made its data."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

DOCS = Path(__file__).parents[1] / "docs"
BLOCKS = re.findall(
    r"^```python\n(.*?)^```", (DOCS / "recipes.md").read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
)
RECIPES = {re.search(r'"(\w+)\.csv"', code)[1]: code for code in BLOCKS}


def test_the_recipes_are_short_and_their_data_owe_nothing_to_epijax():
    assert len(RECIPES) == 6 and all(len(code.replace("\n\n", "\n").splitlines()) <= 30 for code in BLOCKS)
    assert "import epijax" not in (DOCS / "recipe_data.py").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_recovers_the_truth(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = runpy.run_path(str(DOCS / "recipe_data.py"), run_name="__main__")["TRUTH"][name]
    scope = {}
    exec(compile(RECIPES[name], name, "exec"), scope)
    posterior = scope["posterior"]
    assert posterior.converged
    for parameter, value in truth.items():
        draws, prior = posterior.pooled[parameter], posterior.groups["prior"][parameter].to_numpy()[0]
        low, high = np.quantile(draws, [0.001, 0.999], axis=0)
        assert np.all((low < value) & (value < high)), parameter
        assert np.all(draws.std(axis=0) < 0.5 * prior.std(axis=0)), f"{parameter} is not learnt from the data"
    assert all(Path(file).stat().st_size for file in re.findall(r'\.(?:report|savefig)\("(.+?)"', RECIPES[name]))
