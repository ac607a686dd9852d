"""A panel of `plot_fits` names every flag."""

import numpy as np
import xarray as xr

from popsim.fitting import fit
from popsim.plots import plot_fits


def test_a_long_list_of_flags_is_wrapped():
    data = xr.DataArray([1.0, 2, 4, 8, 16], {"contrast": [0.05, 0.1, 0.2, 0.4, 0.8]})
    flags = "c50 at bound; r_max undetermined; c50 undetermined; n undetermined; noisy"
    figure = plot_fits(data, fit(data, "naka-rushton").assign(flags=np.array(flags)))
    assert " ".join(figure.axes[0].get_title().splitlines()[1:]) == flags
