"""`Posterior`: draws, what they are worth, and the ways out of memory."""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import epijax
from epijax._errors import EpijaxError
from epijax._files import PathLike
from epijax._types import Batch
from epijax.inference.about import About, fixed_numbers
from epijax.inference.diagnostics import Diagnostics, rhat_and_ess, scalars
from epijax.inference.result import Result, problem_of
from epijax.problem.priors import shape_of
from epijax.problem.problem import Problem

# xarray and ArviZ are slow to import, and sampling needs neither.
if TYPE_CHECKING:
    from epijax.inference.groups import Groups


class Posterior(Result):
    """The result of `sample` or `load`.

    Attributes:
        draws: each estimated parameter as a `(chain, draw, ...)` array.
        diagnostics: `rhat_max`, `ess_bulk_min`, `divergences`, `failed_solves`, `solver_error` and more.
        converged: whether the draws can be trusted.
        verdict: the same in words, with causes and remedies.
        problem: what was sampled; None if loaded without it.
    """

    def __init__(
        self, draws: Batch, stats: Batch, about: About, problem: Problem | None, groups: "Groups | None" = None
    ) -> None:
        self.draws, self.about, self.problem = draws, about, problem
        self._stats, self._groups = stats, groups
        self.diagnostics: Diagnostics = about.diagnostics
        self.converged = not about.faults
        opening = "The sampler converged." if self.converged else "These draws cannot be trusted yet."
        self.verdict = " ".join([opening, *about.faults, *about.remarks])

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

            self._groups = build_groups(problem_of(self), self.draws, self._stats, self.about)
        return self._groups

    def summary(self) -> pd.DataFrame:
        """For each estimate: mean, standard deviation, median, 95% interval, R-hat and effective draws."""
        rows = {
            name: [x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.5, 0.975]), *rhat_and_ess(x)]
            for name, x in scalars(self.draws, self.about.strata).items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "2.5%", "50%", "97.5%", "rhat", "ess_bulk"])

    def to_arviz(self) -> Any:
        """The posterior, prior, predictive, log likelihood and data, as the installed ArviZ expects them."""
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
    ) -> Path:
        """Write one self-contained HTML page.

        Args:
            forecast: a `Forecast` to show; by default, the next 14 days with no change.
            backtest: a `Backtest` to show as evidence.
        """
        from epijax.report.posterior import write_report

        return write_report(self, path, forecast=forecast, backtest=backtest, title=title)


def restored(path: PathLike, groups: "Groups", about: About, problem: Problem | None) -> Posterior:
    """The posterior that was read from `path`, joined to `problem` if that is what was sampled."""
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
            saved = groups["observed_data"].get(name)
            if saved is None or not np.array_equal(saved, column.values, equal_nan=True):
                raise EpijaxError(f"{path} was fitted to other data than this problem's {name!r}.")
    return Posterior(draws, stats, about, problem, groups)
