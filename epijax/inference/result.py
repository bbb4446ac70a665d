"""`Result`: what a fit and a posterior have in common, and all that forecasts, sweeps and analyses ask of either."""

from abc import ABC, abstractmethod

from epijax._errors import EpijaxError
from epijax._notebook import Displayed
from epijax._types import Batch
from epijax.problem.evaluate import blank_values
from epijax.problem.problem import Problem


class Result(Displayed, ABC):
    problem: Problem | None
    converged: bool
    verdict: str

    @property
    @abstractmethod
    def pooled(self) -> Batch:
        """Each estimated parameter along one axis of draws: a posterior's chains end to end, or a fit's one point."""

    @property
    def unfitted(self) -> frozenset[str]:
        """The names in `pooled` that were not estimated, as the noise is not by least squares."""
        return frozenset()


class StandIn(Result):
    """In the shape of a problem's result, to rehearse with."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.converged, self.verdict = problem, False, "These values stand in for estimates."
        self._values = blank_values(problem.density)

    @property
    def pooled(self) -> Batch:
        return self._values


def problem_of(result: Result) -> Problem:
    if not isinstance(result, Result):
        raise EpijaxError(f"Expected the result of epijax.fit or epijax.sample, not {type(result).__name__}.")
    if result.problem is None:
        raise EpijaxError("This needs the model, and a saved file holds no code. Use epijax.load(path, problem=...).")
    return result.problem
