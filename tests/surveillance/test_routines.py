import subprocess
import sys

import numpy as np
import pytest
from scipy import signal
from scipy.stats import qmc

from epijax.surveillance.routines import fading_sum, last_trough, sobol_points


@pytest.mark.parametrize("count", [1, 8, 4096])
def test_sobols_points_are_scipys(count):
    np.testing.assert_array_equal(sobol_points(count), qmc.Sobol(4, scramble=False).random(count).T)


@pytest.mark.parametrize("shape", [(1,), (1, 3), (2,), (300,), (40, 7), (5, 0), (9, 2, 3)])
def test_a_fading_sum_is_scipys_filter(shape):
    values = np.random.default_rng(0).normal(size=shape)
    for memory in (0, 0.7, 1):
        np.testing.assert_allclose(fading_sum(values, memory), signal.lfilter([1], [1, -memory], values, axis=0))


def test_the_last_trough_is_scipys_also_among_ties_and_gaps():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        values = rng.integers(-1, 2, rng.integers(1, 30)).cumsum().astype(float)
        values[rng.random(len(values)) < 0.02] = np.nan
        assert last_trough(values, 2) == signal.find_peaks(-values, prominence=2)[0].max(initial=0)


def test_a_forecast_does_not_import_what_they_replace():
    code = "import sys, epijax; epijax.default_forecast; print({'scipy.stats', 'scipy.signal'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
