"""`Posterior`: draws, what they are worth, and the ways out of memory."""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

import epijax
from epijax._batches import BATCH, evenly, take
from epijax._errors import EpijaxError, warn
from epijax._files import PathLike
from epijax._language import joined, tr
from epijax._types import Batch, Levels
from epijax.dynamics.locate import survey_of
from epijax.inference.about import About, fixed_numbers
from epijax.inference.diagnostics import Diagnostics, convergence, scalars
from epijax.inference.result import Result, problem_of
from epijax.problem import evaluate
from epijax.problem.priors import shape_of
from epijax.problem.problem import CHANGED, Problem

# xarray and ArviZ are slow to import, and sampling needs neither.
if TYPE_CHECKING:
    from epijax.inference.groups import Groups


_SAME_LIKELIHOOD = 0.1
"""In a draw's log likelihood: twice the error that `sample` allows its steps, which another version may place anew."""


class Posterior(Result):
    """The result of `sample` or `load`.

    Attributes:
        draws: each estimated parameter as a `(chain, draw, ...)` array.
        diagnostics: `rhat_max`, `ess_bulk_min`, `divergences`, `failed_solves`, `solver_error` and more.
        converged: whether the draws can be trusted.
        verdict: the same in words, with causes and remedies.
        problem: what was sampled; None if loaded without it.
    """

    problem: Problem | Any  # Seldom None, so a type checker is not to demand a test for that.

    def __init__(
        self, draws: Batch, stats: Batch, about: About, problem: Problem | None, groups: "Groups | None" = None
    ) -> None:
        self.draws, self.about, self.problem = draws, about, problem
        self.diagnostics: Diagnostics = about.diagnostics
        self._stats, self._groups = stats, groups
        # Taken now, so that the groups can be checked if they are computed after the model's globals have changed.
        self._likelihoods = _fresh_likelihoods(self) if groups is None else None
        self.converged = not about.faults
        opening = tr("The sampler converged.") if self.converged else tr("These draws cannot be trusted yet.")
        self.verdict = joined(" ", [opening, *about.faults, *about.remarks])

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=20)
        return f"Posterior of {self.about.model}. {self.verdict}\n{table}"

    @property
    def pooled(self) -> Batch:
        return {name: value.reshape(-1, *value.shape[2:]) for name, value in self.draws.items()}

    @property
    def groups(self) -> "Groups":
        """ArviZ's groups as xarray datasets, computed when first needed."""
        if self._groups is None:
            from epijax.inference.groups import build_groups

            groups = build_groups(problem_of(self), self.draws, self._stats, self.about)
            if self._likelihoods is not None and not _agree(_stored_likelihoods(groups), self._likelihoods):
                raise EpijaxError(CHANGED)
            self._groups = groups
        return self._groups

    def summary(self) -> pd.DataFrame:
        """For each estimate: mean, standard deviation, median, 95% interval, R-hat and effective draws."""
        checks = convergence(self.draws, self.about.strata)
        rows = {
            name: [x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.5, 0.975]), *checks[name]]
            for name, x in scalars(self.draws, self.about.strata).items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "2.5%", "50%", "97.5%", "rhat", "ess_bulk"])

    def to_arviz(self) -> Any:
        """The posterior and the prior, their predictives, the log likelihood and the data, for the installed ArviZ."""
        from epijax.inference.arviz_versions import to_arviz

        return to_arviz(copy.deepcopy(self.groups))

    def save(self, path: PathLike) -> Path:
        """Write a netCDF file that `epijax.load`, ArviZ and xarray can open. It holds no code."""
        from epijax.inference.store import write

        return write(path, self.groups, self.about)

    def report(
        self,
        path: PathLike,
        *,
        forecast: "epijax.Forecast | None" = None,
        backtest: "epijax.Backtest | None" = None,
        title: str | None = None,
        level: Levels = None,
        lang: str = "en",
    ) -> Path:
        """Write one self-contained HTML page. That of the default model is written for officials.

        Args:
            forecast: a `Forecast` to show; by default 14 days, or in other units a quarter of the data's length.
            backtest: a `Backtest` to show as evidence.
            level: values of observed columns, as in `{"in_bed": 200}`, to give the chance that a row passes them.
            lang: "en", "pt" or "es".
        """
        from epijax.report.posterior import report

        return report(self, path, forecast, backtest, title, level, lang)


def restored(path: PathLike, groups: "Groups", about: About, problem: Problem | None) -> Posterior:
    """The posterior that was read from `path`, joined to `problem` if that is what was sampled."""
    from epijax.inference.groups import on_all_rows

    draws = {name: groups["posterior"][name].to_numpy() for name in about.estimated}
    stats = {str(name): values.to_numpy() for name, values in groups["sample_stats"].items()}
    if problem is not None:
        wanted = {name: shape_of(prior) for name, prior in problem.density.priors.items()}
        if wanted != {name: value.shape[2:] for name, value in draws.items()}:
            raise EpijaxError(f"{path} estimates {', '.join(draws)}, which do not match this problem's priors.")
        fixed = fixed_numbers(problem)
        changed = [name for name, value in about.fixed.items() if fixed.get(name, value) != value]
        if changed or about.flows != list(problem.structure.layout.flows):
            raise EpijaxError(f"{path} was sampled with other {', '.join(changed) or 'flows'} than this problem has.")
        for name, column in problem.columns.items():
            if name not in about.summed or not np.array_equal(
                on_all_rows(groups, name)[1], column.values, equal_nan=True
            ):
                raise EpijaxError(f"{path} was fitted to other data than this problem's {name!r}.")
    return Posterior(draws, stats, about, problem, groups)


def check_equations(path: PathLike, posterior: Posterior) -> None:
    """A file holds no code. Its model is known by what it computes: the likelihood of the data at some of the draws."""
    density = problem_of(posterior).density
    for name, prior in density.priors.items():
        if isinstance(prior, Distribution) and not np.all(prior.support(posterior.pooled[name][0])):
            raise EpijaxError(f"{path} has draws of {name!r} outside the bounds of this problem's prior.")
    if _agree(_fresh_likelihoods(posterior), _stored_likelihoods(posterior.groups)):
        return
    found = "its draws now give the data another likelihood"
    if (
        posterior.about.made_with is None
        and survey_of(density.model, {**density.fixed, **take(posterior.pooled, 0)}).switches
    ):
        warn(
            f"{path} was saved by a version of epijax that did not end steps on this model's switches, and {found}. "
            "Sample again, also if the equations have been edited since."
        )
        return
    raise EpijaxError(
        f"{path} was sampled with other equations, fixed values or observations than this problem has: {found}. Undo "
        "the edit, or sample again. Without the problem, the file still opens."
    )


def _fresh_likelihoods(posterior: Posterior) -> np.ndarray:
    density, steps = problem_of(posterior).density, posterior.diagnostics["steps_per_day"]
    return evaluate.total(evaluate.predict(density, evenly(posterior.pooled, BATCH), steps, lambda p: p.log_likelihood))


def _stored_likelihoods(groups: "Groups") -> np.ndarray:
    by_draw = {
        str(name): v.to_numpy().reshape(v.shape[0] * v.shape[1], -1) for name, v in groups["log_likelihood"].items()
    }
    return evaluate.total(evenly(by_draw, BATCH))


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=1e-9, atol=_SAME_LIKELIHOOD, equal_nan=True)
