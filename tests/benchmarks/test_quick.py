"""The long backtests, in their quick mode: that they run and add up, not how well they score."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).parents[2] / "benchmarks" / "backtests.py"


@pytest.mark.parametrize("name", ["development", "germany"])
def test_backtests(real_data, name):
    table = runpy.run_path(str(SCRIPT))["main"]([str(real_data), name, "--quick"])
    assert list(table.index) == ["new_cases", "new_deaths"]
    assert (table["refits"] == 2).all() and (table["relative_wis"] > 0).all()
    assert (table["coverage_50"] <= table["coverage_95"]).all()


def test_july(real_data):
    table = runpy.run_path(str(SCRIPT))["main"]([str(real_data), "july", "--quick"]).loc["minas-gerais"]
    assert table["reported"].tolist() == [116_645, 2_551]
    assert (table["2.5%"] > [76_822, 1_615]).all()
