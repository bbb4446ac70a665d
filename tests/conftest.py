import gc
import os
from pathlib import Path

import numpy as np
import pytest

os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Test processes run side by side.

# pytest has already imported epijax, to read its warning filter, but not yet JAX.
CACHE = os.environ.setdefault("EPIJAX_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
if CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE
# Most tests compile for longer than they run, so LLVM is told not to optimise.
if "--xla_backend_optimization_level" not in (flags := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0".strip()

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
EXAMPLES = ("experiments", "benchmarks", "test_docs.py", "test_recipes.py")


@pytest.hookimpl(tryfirst=True)  # Before -m selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if "school_posterior" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        if item.path.relative_to(Path(__file__).parent).parts[0] in EXAMPLES:
            item.add_marker(pytest.mark.examples)


@pytest.fixture(scope="module", autouse=True)
def _spare_the_collector():
    """JAX keeps every trace, and each full collection would walk through those of all earlier files."""
    yield
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the published data files are not beside this checkout")
    return DATA


@pytest.fixture(scope="session")
def differences():
    """The gradient by central differences."""

    def gradient(function, x, step=1e-5):
        moves = np.diag(step * np.maximum(np.abs(x), 1e-2))
        return np.array([(function(x + move) - function(x - move)) / (2 * move.sum()) for move in moves])

    return gradient


@pytest.fixture(scope="session")
def school():
    """The boarding-school SIR with the priors of Stan's case study."""
    import numpyro.distributions as dist

    import epijax as ej

    priors = {"beta": dist.TruncatedNormal(2.0, 1.0, low=0.0), "gamma": dist.TruncatedNormal(0.4, 0.5, low=0.0)}
    observe = {"in_bed": ej.NegativeBinomial("I")}
    return ej.Problem(ej.models.sir(), ej.datasets.boarding_school(), {"N": 763, **priors}, observe)


@pytest.fixture(scope="session")
def school_posterior(school):
    import epijax as ej

    return ej.sample(school, seed=0)


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX lowers a program, whether or not the disk cache then has it."""
    import jax

    lowered = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield lowered
    jax.monitoring.unregister_event_duration_listener(listen)
