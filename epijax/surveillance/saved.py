"""`load`. It lives here because a saved default forecast brings back its problem, which only this folder can build."""

from epijax._files import PathLike
from epijax.inference import store
from epijax.inference.posterior import Posterior, check_equations, restored
from epijax.problem.problem import Problem, up_to_date
from epijax.surveillance.default import rebuild


def load(path: PathLike, problem: Problem | None = None) -> Posterior:
    """Open a saved posterior.

    To forecast from it, give the `problem` again; that of `default_problem` is rebuilt from the file. A problem
    with other data or equations is refused.
    """
    groups, about = store.read(path)
    if problem is None:
        return restored(path, groups, about, rebuild(about.recipe) if about.recipe else None)
    posterior = restored(path, groups, about, up_to_date(problem))
    check_equations(path, posterior)
    return posterior
