"""Differentiable epidemic models: one pure JAX function, then fits, posteriors, scenarios and a report."""

import lazy_loader as _lazy

from epijax import _backend

_backend.configure()

__version__ = "0.1.0"

# The public names are listed in __init__.pyi, where editors and type checkers see them. Each loads on first use, so
# that `epijax --help` and `epijax.read` do not wait for JAX.
_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
__getattr__ = _backend.without_collecting(_load)
