"""Least squares with many parameters, against the exact solution of a linear problem."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.optimize import lsq_linear

import epijax as ej

pytestmark = pytest.mark.slow
DAYS, WEEKS = np.arange(1, 99), 14


@jax.custom_vjp
def in_reverse_only(x):
    return x


in_reverse_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


@pytest.mark.parametrize("through", [lambda x: x, in_reverse_only])
def test_weekly_inflows_some_at_their_bounds(through):
    design = np.clip(np.subtract.outer(DAYS, 7 * np.arange(WEEKS)), 0, 7)
    rng = np.random.default_rng(0)
    seen = design @ rng.uniform(0.5, 3.5, WEEKS) + rng.normal(0, 0.5, len(DAYS))
    exact = lsq_linear(design, seen, (1, 3), tol=1e-14)
    model = ej.Model(lambda t, y, p: {"A": ej.series(t, p.rates, every=7)}, {"A": 0.0})
    observe = {"seen": ej.Normal(lambda run, p: through(run["A"]), sd=1, summed=False)}
    params = {"rates": dist.Uniform(np.ones(WEEKS), 3.0)}
    fitted = ej.fit(ej.Problem(model, pd.DataFrame({"seen": seen}, DAYS), params, observe), loss="least_squares")
    assert exact.active_mask.any() and fitted.loss == pytest.approx(2 * exact.cost, rel=1e-4)
    np.testing.assert_allclose(fitted.params["rates"], exact.x, atol=1e-2)
