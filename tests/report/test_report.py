import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.analysis import findings
from epijax.report.diagram import _columns


def test_rt_in_the_report_is_the_closed_form(school_posterior):
    draws = school_posterior.draws
    exact = np.median(draws["beta"] / draws["gamma"]) * 762 / 763
    assert float(findings.rt_draws(school_posterior)[:, 0].median()) == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_an_unconverged_run_says_so_first(school, tmp_path):
    with pytest.warns(ej.EpijaxWarning):
        posterior = ej.sample(school, draws=20)
    page = posterior.report(tmp_path / "r.html").read_text()
    assert "Do not rely on these numbers" in page[: page.index("<section>")]


@pytest.mark.slow
def test_plain_terms_a_poor_fit_and_an_idle_estimate(tmp_path):
    model = ej.Model(lambda t, y, p: {"x": p.slope + 1e-9 * p.idle}, {"x": 0}, name="<i>$line$")
    data = pd.DataFrame({"$x^$": np.tile([-8.0, 8.0], 6)}, index=range(1, 13))
    params = {"slope": dist.Normal(0.0, 1.0), "idle": dist.Normal(0.0, 1.0)}
    page = (
        ej.sample(ej.Problem(model, data, params, {"$x^$": ej.Normal("x", sd=1)}))
        .report(tmp_path / "r.html")
        .read_text()
    )
    assert "Use with care" in page and "misses 12 of the 12" in page
    assert "treat them as assumptions: idle." in page
    assert "Rt" not in page.split("base64")[0] and "<i>" not in page


def test_the_diagram_orders_a_cycle():
    edges = [("S", "I"), ("I", "R"), ("R", "S"), ("I", "H"), ("H", "R")]
    assert _columns("SIRH", edges) == {"S": 0, "I": 1, "H": 2, "R": 3}


def test_a_heat_map_puts_each_scenario_in_its_cell():
    model = ej.Model(lambda t, y, p: {"x": p.a + 10 * p.b}, {"x": 0})
    result = ej.sweep(model, {}, ej.designs.grid(a=[1, 2, 4], b=[1, 2]), days=1)
    cells = ej.plots.heat_map(result, "x", "a", "b").axes[0].collections[0].get_array()
    np.testing.assert_allclose(cells, [[11, 12, 14], [21, 22, 24]])
