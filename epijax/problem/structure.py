"""`Structure`: a problem's parameters, and what reads each of them."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from epijax._digests import digest_of
from epijax._errors import EpijaxError, nearest
from epijax._keys import digest_of_own_code
from epijax._types import Arrays, Params, PyTree, Values
from epijax.dynamics.identity import identified
from epijax.dynamics.layout import Layout, layout_of, shapes_of
from epijax.dynamics.parameters import check_defaults
from epijax.dynamics.trees import StructuredPrior
from epijax.problem.density import Density
from epijax.problem.priors import Conditional, is_prior, shape_of


@dataclass(frozen=True, eq=False)
class Structure:
    layout: Layout
    """The model's compartments and flows, and the parameters that it reads."""
    params: Params
    """Every parameter: the user's, with structured priors in their parts, and those that observations add."""
    observation_reads: frozenset[str]
    noises: frozenset[str]
    """The parameters that only the observations' distributions read, and so have no part in the expected values."""
    prior_reads: frozenset[str]
    """Those that other parameters' priors depend on."""

    @property
    def reads(self) -> frozenset[str]:
        """The parameters that the model or an observation uses."""
        return self.layout.reads | self.observation_reads

    @property
    def beside_the_means(self) -> frozenset[str]:
        """Those that only the noise or other priors read, and of which a plain loss therefore says nothing."""
        return self.noises | (self.prior_reads - self.reads)

    @property
    def changeable(self) -> frozenset[str]:
        """Those of them that matter after day 0, so that a scenario can change them."""
        return self.layout.rate_reads | self.observation_reads


def structure_of(density: Density, layout: Layout, params: Params) -> tuple[Structure, str]:
    """Trace the observations and the priors, to see what they read. Also returns the digest of what they compute."""
    reads, noise_reads, prior_reads, digest = _traced(
        density, layout, {name: np.zeros(shape_of(prior)) for name, prior in density.priors.items()}
    )
    noises = frozenset(noise_reads - reads - layout.reads)
    return Structure(layout, params, frozenset(reads | noise_reads), noises, frozenset(prior_reads)), digest


def identified_at(density: Density, values: Values) -> Density:
    """With the digests of what it computes on its present timeline, for `values` of these shapes.

    Past the data, a user's function may read a part of some array that it did not read before.
    """
    if digest_of_own_code((density.model, density.channels)):
        return density
    params = {**density.fixed, **values}
    density = dataclasses.replace(density, model=identified(density.model, params))
    without_priors = dataclasses.replace(density, sites=())
    digest = _traced(without_priors, layout_of(density.model, shapes_of(params)), values)[-1]
    return dataclasses.replace(density, digest=f"{density.digest} {digest}")


def _traced(density: Density, layout: Layout, values: Values) -> tuple[set[str], set[str], set[str], str]:
    """The parameters that the expected values read, those of the noise and those of the priors; and the digest."""
    reads: set[str] = set()
    noise_reads: set[str] = set()
    prior_reads: set[str] = set()
    conditional = [name for name in density.sites if isinstance(density.priors[name], Conditional)]

    def trace(density: Density, values: Arrays, states: Arrays) -> PyTree:
        priors = [density.prior(name, values, prior_reads).log_prob(values[name]) for name in conditional]
        return priors, density.observe(values, states, reads, noise_reads)

    states = {key: np.zeros((len(density.timeline), *shape)) for key, shape in layout.series.items()}
    return reads, noise_reads, prior_reads, digest_of(trace, density, dict(values), states)


def check_use(structure: Structure, density: Density, given: Params) -> None:
    """Refuse a prior that nothing uses, and a near miss of an optional parameter's name."""
    used = structure.reads | structure.prior_reads
    check_defaults(density.model, given, used)
    for name, value in given.items():
        if name not in used and (is_prior(structure.params[name]) or isinstance(value, StructuredPrior)):
            guess = nearest(name, used)
            raise EpijaxError(
                f"{name!r} has a prior, but neither the model nor an observation uses it. "
                + (f"Did you mean {guess!r}?" if guess else "Remove it from params.")
            )
