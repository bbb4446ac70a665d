"""R0, Rt and any function of a run, over a posterior's draws."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej


def school_by_scipy(posterior, chain, draw, days):
    beta, gamma = (posterior.draws[name][chain, draw] for name in ("beta", "gamma"))

    def slope(t, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    return solve_ivp(slope, (0, days), [762, 1], t_eval=np.arange(days + 1), rtol=1e-10, atol=1e-10).y


def test_r0_and_rt_have_a_value_for_each_draw(school_posterior):
    ratio = school_posterior.draws["beta"] / school_posterior.draws["gamma"]
    r0, rt = ej.r0(school_posterior), ej.rt(school_posterior, infected=["I"])
    assert r0.dims == ("chain", "draw") and rt.dims == ("chain", "draw", "date")
    np.testing.assert_allclose(r0, ratio, rtol=1e-9)
    np.testing.assert_allclose(
        rt[2, 77], ratio[2, 77] * school_by_scipy(school_posterior, 2, 77, 14)[0] / 763, rtol=1e-3
    )
    with pytest.raises(ej.EpijaxError, match="brings its own params"):
        ej.r0(school_posterior, {"beta": 1.0})


def test_any_function_of_the_run(school_posterior):
    def found(run, p):
        return {
            "peak": run["I"].max(),
            "when": run.times[run["I"].argmax()],
            "share": run["S"] / p.N,
            "days": 1 / p.gamma,
        }

    result = ej.quantities(school_posterior, found, days=6).sel(chain=3, draw=500)
    susceptible, ill = school_by_scipy(school_posterior, 3, 500, 20)
    assert (float(result["peak"]), int(result["when"])) == pytest.approx((ill.max(), ill.argmax()), rel=1e-3)
    np.testing.assert_allclose(result["share"], susceptible / 763, rtol=1e-3)
    assert result["share"].dims == ("date",)
    with pytest.warns(ej.EpijaxWarning, match="In 4000 of 4000 draws, the result is not finite"):
        ej.quantities(school_posterior, lambda run, p: jnp.log(run["S -> I"]))


@pytest.mark.slow
def test_a_fit_has_no_axis_of_draws(school):
    fit = ej.fit(school)
    assert ej.r0(fit) == pytest.approx(fit.params["beta"] / fit.params["gamma"]) and ej.rt(fit).dims == ("date",)
    assert float(ej.quantities(fit, lambda run: run["I"].max())) == pytest.approx(
        fit.expected["in_bed"].max(), rel=1e-3
    )
