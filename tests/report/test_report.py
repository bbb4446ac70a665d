import re

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr
from scipy.stats import spearmanr

import epijax as ej
from epijax.analysis import checks, findings
from epijax.report import numbers, style
from epijax.report.diagram import _columns
from epijax.surveillance.verdict import judge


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
    assert "come in runs" not in page and "No two estimates are notably correlated" in page
    assert "Rt" not in page.split("base64")[0] and "<i>" not in page


def test_a_modellers_report_reads_in_any_language_and_gives_a_levels_chance(school_posterior, tmp_path, browse):
    projected = ej.forecast(school_posterior, days=14)
    above = float((projected.draws["in_bed"] > 12).any("date").mean())
    path = school_posterior.report(tmp_path / "r.html", forecast=projected, level={"in_bed": 12}, lang="pt")
    text = path.read_text().replace("in bed", "acamados").replace("In bed", "Acamados")
    path.write_text(re.sub("<img[^>]*>|English boarding school", "", text))  # The user's own words.
    said = browse(path, "pt").locator("section", has_text="ultrapassado").inner_text()
    assert 0.1 < above < 0.9 and f"é de {5 * round(20 * above)}%" in said
    assert all(caption in text for caption in ("os resíduos", "cada cadeia"))


def test_residuals_are_the_normal_scores_of_the_predictive(school_posterior):
    scores, groups = checks.residuals(school_posterior, "in_bed"), school_posterior.groups
    draws, observed = groups["posterior_predictive"]["in_bed"], groups["observed_data"]["in_bed"]
    shares = ndtr(scores)
    assert ((draws < observed).mean(["chain", "draw"]) <= shares + 1e-3).all()
    assert ((draws <= observed).mean(["chain", "draw"]) >= shares - 1e-3).all()


@pytest.mark.slow
def test_a_misfit_that_the_noise_swallows_is_not_passed():
    model = ej.Model(lambda t, y, p: {"x": p.slope}, {"x": 0})
    data = pd.DataFrame({"x": 5 * np.sin(np.arange(40) / 3)}, index=range(1, 41))
    trust = judge(
        ej.sample(ej.Problem(model, data, {"slope": dist.Normal(0.0, 1.0)}, {"x": ej.Normal("x")}), method="laplace"),
        None,
    )
    assert trust.level == "care" and len(trust.doubts) == 1 and "come in runs" in trust.doubts[0]


def test_runs_and_correlations_are_found_where_they_are():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 400))
    assert checks.run_together(xr.DataArray(a), 2.5) is None
    assert checks.run_together(xr.DataArray(a[1:] + a[:-1]), 4) == pytest.approx(0.5, abs=0.1)
    draws = {"a": a, "b": b, "c": np.exp(c - 2 * a), "still": np.ones(400)}
    assert checks.correlated(draws, 4) == [("a", "c", pytest.approx(spearmanr(a, draws["c"])[0]))]


def test_results_show_themselves_in_a_notebook(school, school_posterior):
    run = ej.simulate(school.model, {"N": 763, "beta": 1.7, "gamma": 0.5}, days=14)
    results = {
        "gamma": school_posterior,
        "&lt;b&gt;": ej.forecast(school_posterior, days=14, scenarios={"<b>": ej.Change("beta", 0.5)}),
        f"{run['I'].max():.0f}": run,
        "estimate": ej.fit(school),
    }
    for expected, result in results.items():
        html = result._repr_html_()
        assert expected in html and "<table" in html and "<img" in html and "<b>" not in html
    assert ej.plots.fan(results["&lt;b&gt;"].draws, "in_bed")._repr_png_().startswith(b"\x89PNG")


def test_a_runaway_line_does_not_flatten_the_data():
    with style.figure() as (_, (axes,)):
        axes.plot([0, 100, 120, 40_000])
        axes.set_ylim(bottom=0)
        style.keep_in_view(axes, [0, 100, np.nan], [120])
    assert axes.get_ylim() == (0, 250) and "40,000" in axes.texts[0].get_text()


@pytest.mark.parametrize(
    ("quantiles", "least", "expected"),
    [
        ([36_624, 62_083, 101_099], 1, "62,000 (37,000 to 100,000)"),
        ([2_124_361, 2_149_820, 2_188_836], 1, "2,150,000 (2,120,000 to 2,190,000)"),
        ([0, 0.5, 5.2], 1, "0 (0 to 5)"),
        ([1.624, 1.7312, 1.851], 0, "1.73 (1.62 to 1.85)"),
        ([-0.52, -1e-9, 0.48], 0, "0 (-0.52 to 0.48)"),
        ([0.00123, 0.456, 51.7], 0, "0.46 (0.0012 to 52)"),
        ([0, 0, 0], 0, "0 (0 to 0)"),
    ],
)
def test_numbers_are_rounded_to_what_is_known(quantiles, least, expected):
    assert str(numbers.rounded(quantiles, least)) == expected


def test_a_chance_is_never_a_certainty():
    assert [*map(numbers.chance, (0, 0.04, 0.43, 0.93, 1))] == ["under 1%", "4%", "45%", "93%", "over 99%"]


def test_the_diagram_orders_a_cycle():
    edges = [("S", "I"), ("I", "R"), ("R", "S"), ("I", "H"), ("H", "R")]
    assert _columns("SIRH", edges) == {"S": 0, "I": 1, "H": 2, "R": 3}


def test_a_heat_map_puts_each_scenario_in_its_cell():
    model = ej.Model(lambda t, y, p: {"x": p.a + 10 * p.b}, {"x": 0})
    result = ej.sweep(model, {}, ej.designs.grid(a=[1, 2, 4], b=[1, 2]), days=1)
    cells = ej.plots.heat_map(result, "x", "a", "b").axes[0].collections[0].get_array()
    np.testing.assert_allclose(cells, [[11, 12, 14], [21, 22, 24]])
