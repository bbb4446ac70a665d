from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.inference.metric import ALWAYS_DENSE, LowRank
from epijax.inference.nuts import run_chains

SIZE = 200


def hierarchy():
    """The precision of strata around a mean, seen through their sums with a shared offset, in very unequal units."""
    links = np.eye(SIZE)[2:]
    around, seen = links - np.eye(SIZE)[:1], 5 * (links + np.eye(SIZE)[1:2])
    units = np.geomspace(1e-3, 1e3, SIZE)
    precision = around.T @ around + seen.T @ seen + np.diag(np.arange(SIZE) < 2)
    return precision / np.outer(units, units)


def unevenness(scale, precision):
    """The longest axis of the whitened posterior over its shortest."""
    rows = scale.apply(np.eye(SIZE))
    return np.sqrt(np.linalg.cond(rows @ precision @ rows.T))


def test_products_with_the_hessian_find_a_ridge():
    precision = hierarchy()
    widths = np.diag(precision) ** -0.5
    scale = LowRank.of_hessian(lambda rows: rows @ precision, widths, 1e6 * widths, np.random.default_rng(0))
    assert unevenness(scale._replace(stretches=np.ones_like(scale.stretches)), precision) > 50
    assert unevenness(scale, precision) < 1.3 and not scale.is_full


def test_correlations_within_every_stratum_fill_the_rank():
    precision, widths = np.kron(np.eye(SIZE // 2), [[1, 0.9], [0.9, 1]]), np.ones(SIZE)
    assert LowRank.of_hessian(lambda rows: rows @ precision, widths, 1e6 * widths, np.random.default_rng(0)).is_full


def test_fewer_draws_than_parameters_find_the_widths_and_the_ridge():
    rng, precision = np.random.default_rng(0), hierarchy()
    widths = np.diag(precision) ** -0.5 * rng.lognormal(0, 0.5, SIZE)
    scale = LowRank.of(widths, np.eye(32, SIZE), np.ones(32))
    root = np.linalg.inv(np.linalg.cholesky(precision))
    for _ in range(4):
        z = rng.standard_normal((4, 40, SIZE)) @ root
        u, gradients = scale.solve(z), z @ precision @ scale.apply(np.eye(SIZE)).T
        scale, (moved,) = scale.improved(u, gradients, [u[0, 0]])
        np.testing.assert_allclose(scale.apply(moved), z[0, 0], rtol=1e-7)
    assert unevenness(scale, precision) < 2


def pooled_levels(seen):
    """Each place's level is seen once, with a standard error of 1."""
    places = list(range(len(seen)))
    model = ej.Model(lambda t, y, p: {"x": p.level}, {"x": np.zeros(len(seen))}, strata={"place": places})
    data = pd.concat({"x": pd.DataFrame([seen], [1], places)}, axis=1)
    level = ej.Pooled(dist.Normal(0.0, 3.0), dist.HalfNormal(2.0), over="place")
    return ej.Problem(model, data, {"level": level}, {"x": ej.Normal("x", sd=1, summed=False)}, steps_per_day=1)


@pytest.mark.slow
@pytest.mark.parametrize(("places", "off_on_average"), [(60, 0.015), (ALWAYS_DENSE, 0.005)])
def test_a_hierarchy_whose_only_peak_has_no_spread_gives_the_exact_posterior(places, off_on_average):
    """With the spread given, all else is normal. So the truth is a sum over a grid of spreads."""
    seen = np.random.default_rng(0).normal(2, np.hypot(1.4, 1), places)
    posterior, n = ej.sample(pooled_levels(seen), chains=2, warmup=100), len(seen)
    assert posterior.converged

    spread = np.linspace(0.5, 2.5, 400)
    variance = 1 + spread**2
    log_weight = stats.norm.logpdf(spread, 0, 2) + stats.norm.logpdf(seen.mean(), 0, np.sqrt(9 + variance / n))
    log_weight -= ((n - 1) * np.log(variance) + n * seen.var() / variance) / 2
    weight = np.exp(log_weight - log_weight.max())
    typical_variance, pull = 1 / (1 / 9 + n / variance), 1 / variance
    typical = typical_variance * seen.sum() / variance
    means = np.vstack([typical, spread, np.outer(seen, 1 - pull) + pull * typical])
    variances = np.vstack([typical_variance, 0 * spread, np.tile(1 - pull + pull**2 * typical_variance, (n, 1))])
    mean = np.average(means, 1, weight)
    sd = np.sqrt(np.average(variances + means**2, 1, weight) - mean**2)

    draws = np.column_stack([posterior.pooled[name] for name in ("level_typical", "level_spread", "level")])
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.12
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.1)
    assert (draws.std(axis=0) / sd).mean() == pytest.approx(1, abs=off_on_average)


def test_the_laplace_approximation_refuses_thousands():
    with pytest.raises(ej.EpijaxError, match=r"at most 1,000 parameters, and this problem has 1,002.*method='nuts'"):
        ej.sample(pooled_levels(np.zeros(1000)), method="laplace")


class StandardNormal(NamedTuple):
    def potential(self, z):
        return z @ z / 2


def test_a_step_that_divides_an_orbit_does_not_hide_the_u_turns():
    size, rng = 600, np.random.default_rng(0)  # Without warm-up, 63 steps then make just over one orbit.
    unit = LowRank.of(np.ones(size), np.eye(1, size), np.ones(1))
    z, stats, _ = run_chains(StandardNormal(), rng.standard_normal((2, size)), unit, rng, 0, 40, 0.8, lambda _: None)
    assert stats["n_steps"].max() <= 63
    assert z.var() == pytest.approx(1, abs=0.05)
