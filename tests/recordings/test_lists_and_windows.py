"""A list of contrasts for both eyes, and a window given as an array."""

import numpy as np
import pytest
import xarray as xr

from popsim import InputError, select
from popsim.recordings.bins import mean_response

LEFT, RIGHT = np.repeat([0, 0.3, 0.9], 3), np.tile([0, 0.1 + 0.2, 0.9], 3)
EYES = {"contrast_left": ("condition", LEFT), "contrast_right": ("condition", RIGHT)}
RATE = xr.DataArray(np.arange(9), EYES, "condition")


def test_a_list_of_contrasts_keeps_what_each_would_alone():
    assert select(RATE, contrast=[0.9, 0.3]).values.tolist() == [8, 4]
    assert select(RATE, contrast_left=[0.9, 0.3], contrast_right=[0.9, 0.3]).values.tolist() == [8, 7, 5, 4]


def test_a_contrast_that_the_eyes_never_shared_is_refused():
    with pytest.raises(InputError, match=r"there is no 0\.9"):
        select(RATE[:-1], contrast=[0.3, 0.9])


def test_a_window_may_be_an_array():
    rate = xr.DataArray([10.0, 20.0, 60.0], {"time": [0, 50, 100]})
    assert mean_response(rate, np.array([25, 75]), []) == 15
