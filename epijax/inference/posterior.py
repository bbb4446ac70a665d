"""`Posterior`: draws, what they are worth, and the ways out of memory."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import diffrax
import jax
import numpy as np
import numpyro
import pandas as pd

import epijax
from epijax._errors import EpijaxError
from epijax._files import PathLike
from epijax.dynamics.model import Arrays
from epijax.dynamics.trajectory import element_labels
from epijax.inference.diagnostics import diagnose, faults_and_notes, rhat_and_ess
from epijax.inference.priors import shape_of
from epijax.inference.problem import Problem

if TYPE_CHECKING:
    import xarray


class Posterior:
    """The result of `sample` or `load`.

    Attributes:
        draws: each estimated parameter as a `(chain, draw, ...)` array.
        diagnostics: `rhat_max`, `ess_bulk_min`, `divergences`, `failed_solves`, `solver_error` and more.
        converged: whether the draws can be trusted.
        verdict: the same in words, with causes and remedies.
        problem: what was sampled; None if loaded without it.
    """

    def __init__(self, draws: Arrays, about: dict[str, Any], problem: Problem | None, stats: Arrays) -> None:
        self.draws, self.problem, self._about, self._stats = draws, problem, about, stats
        self.diagnostics: dict[str, Any] = about["diagnostics"]
        self.converged: bool = not about["faults"]
        opening = "The sampler converged." if self.converged else "These draws cannot be trusted yet."
        self.verdict = " ".join([opening, *about["faults"], *about["remarks"]])
        self._groups: dict[str, xarray.Dataset] | None = None

    @classmethod
    def _sampled(
        cls, problem: Problem, draws: Arrays, stats: Arrays, settings: Arrays, solving: Arrays, inaccuracy: list[str]
    ) -> "Posterior":
        diagnostics = {**diagnose(scalars(draws, problem.model.strata), stats), **solving}
        faults, remarks = faults_and_notes(diagnostics)
        about = {
            "model": problem.model.name,
            "flows": list(problem._layout.flows),
            "compartments": list(problem._layout.compartments),
            "strata": {axis: [_plain(label) for label in labels] for axis, labels in problem.model.strata.items()},
            "estimated": list(draws),
            "summed": {channel.column: channel.summed for channel in problem._density.channels},
            "place": problem.data.attrs.get("place"),
            "notes": problem._notes,
            "recipe": problem._recipe,
            "meanings": problem._meanings,
            "fixed": _fixed_numbers(problem),
            "settings": settings,
            "versions": {module.__name__: module.__version__ for module in (epijax, jax, diffrax, numpyro, np)},
            "diagnostics": diagnostics,
            "faults": [*inaccuracy, *faults],
            "remarks": remarks,
        }
        return cls(draws, about, problem, stats)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=20)
        return f"Posterior of {self._about['model']}. {self.verdict}\n{table}"

    def _pooled(self) -> Arrays:
        """The draws with their chains end to end."""
        return {name: value.reshape(-1, *value.shape[2:]) for name, value in self.draws.items()}

    def summary(self) -> pd.DataFrame:
        """For each estimate: mean, standard deviation, median, 95% interval, R-hat and effective draws."""
        rows = {
            name: [x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.5, 0.975]), *rhat_and_ess(x)]
            for name, x in scalars(self.draws, self._about["strata"]).items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "2.5%", "50%", "97.5%", "rhat", "ess_bulk"])

    def _datasets(self) -> dict[str, "xarray.Dataset"]:
        if self._groups is None:
            from epijax.inference.groups import build_groups

            self._groups = build_groups(problem_of(self), self.draws, self._stats, self._about)
        return self._groups

    def to_arviz(self) -> Any:
        """The posterior, prior, predictive, log likelihood and data, as the installed ArviZ expects them."""
        from epijax.inference.arviz_versions import to_arviz

        return to_arviz(copy.deepcopy(self._datasets()))

    def save(self, path: PathLike) -> Path:
        """Write a netCDF file that `epijax.load`, ArviZ and xarray can open. It holds no code."""
        from epijax.inference.store import write

        return write(path, self._datasets(), self._about)

    def report(self, path: PathLike, *, forecast: Any = None, backtest: Any = None, title: str | None = None) -> Path:
        """Write one self-contained HTML page.

        Args:
            forecast: a `Forecast` to show; by default, the next 14 days with no change.
            backtest: a `Backtest` to show as evidence.
        """
        from epijax.report.posterior import write_report

        return write_report(self, path, forecast=forecast, backtest=backtest, title=title)


def _fixed_numbers(problem: Problem) -> dict[str, float]:
    return {name: float(value) for name, value in problem.params.items() if isinstance(value, int | float | np.number)}


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else str(label)


def scalars(draws: Arrays, strata: Mapping[str, Any]) -> Arrays:
    """Array-valued draws split into one `(chain, draw)` array for each element."""
    return {
        label: value.reshape(*value.shape[:2], -1)[..., i]
        for name, value in draws.items()
        for i, label in enumerate(element_labels(name, value.shape[2:], strata))
    }


def problem_of(result: Any) -> Problem:
    if not hasattr(result, "_pooled"):
        raise EpijaxError(f"Expected the result of epijax.fit or epijax.sample, not {type(result).__name__}.")
    if result.problem is None:
        raise EpijaxError("This needs the model, and a saved file holds no code. Use epijax.load(path, problem=...).")
    return result.problem


def load(path: PathLike, problem: Problem | None = None) -> Posterior:
    """Open a saved posterior.

    To forecast from it, give the `problem` again; that of `default_problem` is rebuilt from the file.
    """
    from epijax.inference.default import rebuild
    from epijax.inference.store import read

    groups, about = read(path)
    draws = {name: groups["posterior"][name].to_numpy() for name in about["estimated"]}
    if problem is None and about["recipe"]:
        problem = rebuild(about["recipe"])
    if problem is not None:
        wanted = {name: shape_of(prior) for name, prior in problem._density.priors.items()}
        if wanted != {name: value.shape[2:] for name, value in draws.items()}:
            raise EpijaxError(f"{path} estimates {', '.join(draws)}, which do not match this problem's priors.")
        fixed = _fixed_numbers(problem)
        changed = [name for name, value in about["fixed"].items() if fixed.get(name, value) != value]
        if changed or about["flows"] != list(problem._layout.flows):
            raise EpijaxError(f"{path} was sampled with other {', '.join(changed) or 'flows'} than this problem has.")
        for column, rows in problem._density.rows.items():
            saved = groups["observed_data"].get(column)
            if saved is None or not np.array_equal(saved, np.where(rows.known, rows.observed, np.nan), equal_nan=True):
                raise EpijaxError(f"{path} was fitted to other data than this problem's {column!r}.")
    posterior = Posterior(
        draws, about, problem, {str(name): v.to_numpy() for name, v in groups["sample_stats"].items()}
    )
    posterior._groups = groups
    return posterior
