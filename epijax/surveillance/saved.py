"""`load`. It lives here because a saved default forecast brings back its problem, which only this folder can build."""

from epijax._files import PathLike
from epijax.inference import store
from epijax.inference.posterior import Posterior, restored
from epijax.problem.problem import Problem
from epijax.surveillance.default import rebuild


def load(path: PathLike, problem: Problem | None = None) -> Posterior:
    """Open a saved posterior.

    To forecast from it, give the `problem` again; that of `default_problem` is rebuilt from the file.
    """
    groups, about = store.read(path)
    if problem is None and about.recipe:
        problem = rebuild(about.recipe)
    return restored(path, groups, about, problem)
