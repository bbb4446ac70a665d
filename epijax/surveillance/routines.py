"""Three routines of `scipy.stats` and `scipy.signal`, whose import would take a sixteenth of a forecast's time."""

import numpy as np

_SOBOL = (((), ()), ((1,), (1,)), ((1, 2), (1, 3)), ((2, 3), (1, 3, 1)))
"""Each dimension's recurrence as its lags, and its first direction numbers (Joe and Kuo, SIAM J Sci Comput 2008)."""


def sobol_points(count: int) -> np.ndarray:
    """The first points of Sobol's sequence, unscrambled, with a row for each of four dimensions."""
    bits, index = count.bit_length(), np.arange(count)
    gray, points = index ^ (index >> 1), np.zeros((len(_SOBOL), count), int)
    for row, (lags, first) in zip(points, _SOBOL, strict=True):
        numbers = [*first] or [1] * bits
        while len(numbers) < bits:
            numbers.append(np.bitwise_xor.reduce([numbers[-lags[-1]], *(numbers[-lag] << lag for lag in lags)]))
        for bit in range(bits):
            row ^= (gray >> bit & 1) * (numbers[bit] << (bits - 1 - bit))
    return points / 2**bits


def fading_sum(values: np.ndarray, memory: float) -> np.ndarray:
    """Along the first axis, each value plus `memory` times the last sum."""
    sums = np.array(values, float)
    for i in range(1, len(sums)):
        sums[i] += memory * sums[i - 1]
    return sums


def last_trough(values: np.ndarray, prominence: float) -> int:
    """The middle of the last minimum from which both sides rise that far before they fall below it; or 0."""

    def rise(onward: np.ndarray) -> float:
        return onward[: np.argmax(~(onward >= onward[0])) or None].max() - onward[0]

    for last in reversed(np.flatnonzero(np.diff(values) > 0)):
        if rise(values[last:]) >= prominence and rise(values[last::-1]) >= prominence:
            flat = np.argmax(values[last::-1] != values[last])
            return int(last - flat // 2)
    return 0
