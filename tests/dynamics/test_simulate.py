import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

SIR = ej.models.sir()
SCHOOL = {"N": 763, "beta": 1.7, "gamma": 0.5}


def scipy_sir(beta, gamma, n, days):
    def field(t, y):
        return [-beta * y[0] * y[1] / n, beta * y[0] * y[1] / n - gamma * y[1]]

    return solve_ivp(field, (0, days), [n - 1, 1], t_eval=range(days + 1), method="DOP853", rtol=1e-12, atol=1e-14).y


@pytest.mark.parametrize("seed", range(8))
def test_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    gamma, n = rng.uniform(0.05, 1), 10 ** rng.uniform(2, 8)
    beta = gamma * rng.uniform(0.5, 8)
    run = ej.simulate(SIR, {"N": n, "beta": beta, "gamma": gamma}, days=30)
    s, i = scipy_sir(beta, gamma, n, 30)
    np.testing.assert_allclose(run["S"], s, rtol=1e-5)
    np.testing.assert_allclose(run["I"], i, rtol=1e-5)
    np.testing.assert_allclose(run["S->I"], -np.diff(s, prepend=s[0]), rtol=1e-5, atol=1e-11 * n)
    assert run["I"].dtype == np.float64


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_fast_outbreak_needs_no_options(transform):
    infected = transform(lambda beta: ej.simulate(SIR, {"N": 1e6, "beta": beta, "gamma": 1}, days=10)["I"])(15.0)
    np.testing.assert_allclose(infected, scipy_sir(15, 1, 1e6, 10)[1], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Tsit5()},
        {"solver": diffrax.Kvaerno5()},
        {"solver": diffrax.Heun(), "steps_per_day": 2000},
        {"solver": diffrax.Kvaerno5(), "steps_per_day": 40},
    ],
)
@pytest.mark.slow
def test_other_solvers(options):
    run = ej.simulate(SIR, SCHOOL, days=14, **options)
    np.testing.assert_allclose(run["I"], scipy_sir(1.7, 0.5, 763, 14)[1], rtol=1e-5)


@pytest.mark.slow
def test_a_stiff_model_names_its_remedy_and_the_remedy_works():
    model = ej.Model(lambda t, y, p: {"A -> B": 1e6 * y.A, "B ->": 0.1 * y.B}, initial={"A": 1, "B": 0})
    with pytest.raises(ej.EpijaxError, match="Kvaerno5"):
        ej.simulate(model, {}, days=5)
    assert ej.simulate(model, {}, days=5, solver=diffrax.Kvaerno5())["B"][5] == pytest.approx(np.exp(-0.5), rel=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_gradient_matches_finite_differences(transform, differences):
    def peak(x):
        return ej.simulate(SIR, {"N": 763, "beta": x[0], "gamma": x[1], "I0": x[2]}, days=14)["I"][5]

    x = np.array([1.7, 0.5, 2.0])
    np.testing.assert_allclose(transform(jax.grad(peak))(x), differences(peak, x), rtol=2e-5)


@pytest.mark.slow
def test_gradient_through_a_value_that_the_model_closes_over():
    def left(rate):
        return ej.simulate(ej.Model(lambda t, y, p: {"A ->": rate * y.A}, initial={"A": 1}), {}, days=3)["A"][3]

    assert jax.grad(left)(0.5) == pytest.approx(-3 * np.exp(-1.5), rel=1e-5)


@pytest.mark.slow
def test_an_inaccurate_traced_gradient_is_nan_not_wrong():
    def infected(beta):
        return ej.simulate(SIR, {"N": 1e6, "beta": beta, "gamma": 1}, days=2)["I"][1]

    assert np.isnan(jax.jit(jax.grad(infected))(15.0))
    assert jax.grad(infected)(15.0) == pytest.approx(float(infected(15.001) - infected(14.999)) / 0.002, rel=1e-4)


def test_vmap_flags_only_the_run_that_fails():
    runs = jax.vmap(lambda n: ej.simulate(SIR, {**SCHOOL, "N": n}, days=14))(jnp.array([763.0, -5.0]))
    assert runs.ok.tolist() == [True, False]
    assert np.isnan(runs["I"][1]).all()
    np.testing.assert_allclose(runs.to_xarray()["I"].sel(batch=0), scipy_sir(1.7, 0.5, 763, 14)[1], rtol=1e-5)


def test_plain_terms_and_open_flows():
    model = ej.Model(
        lambda t, y, p: {"x": y.v, "v": -y.x, "-> A": 2.0, "A ->": 0.5 * y.A}, initial={"x": 1, "v": 0, "A": 0}
    )
    run, t = ej.simulate(model, {}, days=10), np.arange(11)
    np.testing.assert_allclose(run["x"], np.cos(t), atol=1e-6)
    np.testing.assert_allclose(run["A"], 4 * (1 - np.exp(-t / 2)), rtol=1e-6)
    np.testing.assert_allclose(run["-> A"], [0] + [2] * 10)


def test_vector_field_serves_diffrax():
    term, y0 = diffrax.ODETerm(SIR.vector_field), SIR.initial_state(SCHOOL)
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.05, y0, args=SCHOOL)
    assert solution.ys["I"][0] == pytest.approx(scipy_sir(1.7, 0.5, 763, 5)[1][-1], rel=1e-6)


def test_strata_are_labelled_and_scalars_broadcast():
    model = ej.Model(SIR.field, SIR.initial, defaults={"I0": 1}, strata={"age": ["young", "old"]})
    run = ej.simulate(model, {"N": [763, 500], "beta": 1.7, "gamma": 0.5}, days=5, start="2020-03-01")
    expected = scipy_sir(1.7, 0.5, 500, 5)[1][-1]
    assert run.to_xarray()["I"].sel(age="old", date="2020-03-06") == pytest.approx(expected, rel=1e-5)
    assert run.to_pandas().loc["2020-03-06", "I[old]"] == pytest.approx(expected, rel=1e-5)


def test_a_series_by_date_drives_the_day_that_ends_on_its_date():
    model = ej.Model(lambda t, y, p: {"-> V": p.doses}, initial={"V": 0})
    doses = pd.Series([1.0, 5.0, 2.0], index=pd.date_range("2021-01-02", periods=3))
    run = ej.simulate(model, {"doses": doses}, days=4, start="2021-01-01")
    np.testing.assert_allclose(run["-> V"], [0, 1, 5, 2, 2])


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda t, y, p: {"Sus -> Inff": 1.0}, "Did you mean 'Inf'"),
        (lambda t, y, p: {"Sus -> Inf": y.sus}, "Did you mean 'Sus'"),
        (lambda t, y, p: {"Sus -> Inf": p.betta}, "'betta' is used but missing. params has 'beta'"),
        (lambda t, y, p: {"Sus -> Inf": p.rho}, "Add it to params"),
        (lambda t, y, p: {"Sus -> Inf -> Sus": 1.0}, "Write a flow as"),
        (lambda t, y, p: [1.0], "must return a dict"),
        (lambda t, y, p: {"Sus -> Inf": 1.0 if t < 3 else 0.0}, "epijax.steps"),
        (lambda t, y, p: {"Sus -> Inf": np.exp(p.beta)}, "jax.numpy"),
        (lambda t, y, p: {"Sus -> Inf": y.Sus / y.Inf}, "'Sus -> Inf' is not a finite number on day 1"),
    ],
)
def test_mistakes_in_a_model(field, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.simulate(ej.Model(field, initial={"Sus": 10, "Inf": 0}), {"beta": 1}, days=3)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"N": -5}, "cannot be negative"), ({"beta": None}, "missing"), ({"beta": "x"}, "number"), ({"i_0": 3}, "'I0'")],
)
def test_mistakes_in_parameters(change, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.simulate(SIR, SCHOOL | change, days=14)


def test_a_compartment_drained_below_zero_is_reported():
    with pytest.warns(ej.EpijaxWarning, match="A is negative on day 3"):
        ej.simulate(ej.Model(lambda t, y, p: {"A ->": 1.0}, initial={"A": 2.5}), {}, days=5)


def test_new_values_reuse_the_compilation(compilations):
    model = ej.Model(lambda t, y, p: {"A ->": p.k * y.A}, initial={"A": 1})
    ej.simulate(model, {"k": 0.1}, days=5)["A"][1]
    first = len(compilations)
    assert ej.simulate(model, {"k": 3}, days=5)["A"][1] == pytest.approx(np.exp(-3), rel=1e-5)
    assert len(compilations) == first > 0


def test_pandas_parameters_are_matched_by_label_and_a_matrix_meets_a_single_number():
    model = ej.Model(
        lambda t, y, p: {"-> A": p.mixing @ y.B}, lambda p: {"A": p.first, "B": 1}, strata={"age": ["young", "old"]}
    )
    mixing = pd.DataFrame({"old": [1, 2], "young": [3, 4]}, ["old", "young"])
    run = ej.simulate(model, {"first": pd.Series({"old": 20, "young": 80}), "mixing": mixing}, days=1)
    np.testing.assert_allclose(run["A"][1], [86, 24])
    with pytest.raises(ej.EpijaxError, match="neither dates"):
        ej.simulate(SIR, {**SCHOOL, "beta": pd.Series(0.4, range(1, 11))}, days=10)


def test_unlabelled_arrays_of_two_lengths():
    run = ej.simulate(ej.Model(lambda t, y, p: {"E": 1.0, "I": 2.0}, {"E": np.ones(3), "I": np.ones(2)}), {}, days=1)
    assert run.to_xarray().isel(day=1).sum().to_dataarray().to_numpy().tolist() == pytest.approx([6, 6])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Heun(), diffrax.ImplicitEuler(), diffrax.HalfSolver(diffrax.Heun())])
def test_adaptive_solvers_of_low_order(solver):
    run = ej.simulate(SIR, SCHOOL, days=5, solver=solver)
    np.testing.assert_allclose(run["I"], scipy_sir(1.7, 0.5, 763, 5)[1], rtol=2e-3)


@pytest.mark.parametrize(
    "solver", [diffrax.LeapfrogMidpoint(), diffrax.KenCarp4(), diffrax.Sil3(), diffrax.SemiImplicitEuler()]
)
def test_a_solver_that_cannot_be_used_is_named(solver):
    with pytest.raises(ej.EpijaxError, match=type(solver).__name__):
        ej.simulate(SIR, SCHOOL, days=5, solver=solver)


def test_a_start_that_is_negative_only_by_rounding_is_zero():
    first = {"S": 0.9999 * 1e6, "I": 100, "R": (1 - 0.9999) * 1e6 - 100}
    assert first["R"] < 0 and ej.simulate(ej.Model(SIR.field, first), {**SCHOOL, "N": 1e6}, 3).ok


def test_the_start_is_never_a_constant_that_xla_would_solve_from():
    from epijax.dynamics.simulate import _solve
    from epijax.dynamics.stepping import Method
    from epijax.dynamics.timeline import Timeline

    model = ej.Model(lambda t, y, p: {"A ->": 0.2 * y.A}, {"A": 1.0})
    assert "@main(%arg0" in _solve.lower(model, Timeline(3), Method(diffrax.Tsit5()), {}, 0.0).as_text()
