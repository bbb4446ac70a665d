"""Objects that hold a user's functions, made fit for `pickle`."""

import copy
from collections.abc import Callable
from typing import Any, Self

import cloudpickle


class HoldsFunctions:
    """Pickles by cloudpickle, which unlike `pickle` can carry lambdas, closures and a notebook's functions."""

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[type, bytes]]:
        return _restored, (type(self), cloudpickle.dumps(vars(self)))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:  # A pickle would freeze the globals of a script's functions.
        return _with_attributes(type(self), copy.deepcopy(vars(self), memo))

    def __copy__(self) -> Self:
        return _with_attributes(type(self), vars(self))


def _with_attributes(kind: type, attributes: dict[str, Any]) -> Any:
    made: object = object.__new__(kind)
    vars(made).update(attributes)
    return made


def _restored(kind: type, packed: bytes) -> Any:
    return _with_attributes(kind, cloudpickle.loads(packed))
