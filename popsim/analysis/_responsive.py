"""Which units respond, and to what. A ratio of responses can take any value if they are only noise."""

import numpy as np
import xarray as xr

from popsim.analysis._noise import StandardError, noise_ceiling
from popsim.analysis._reasons import IN_NOISE, withhold
from popsim.recordings.channels import channel_dim
from popsim.recordings.contrasts import square_grid
from popsim.recordings.labels import without

_FEWEST_DIPS = 2  # one alone may be suppression by the weaker eye


def if_responsive(index: xr.DataArray, data: xr.DataArray, standard_error: StandardError) -> xr.DataArray:
    """`index`, with NaN for each unit whose largest response to any pair of contrasts could be noise.

    Without `standard_error`, the responses below 0 tell the noise. Conditions have no order in which
    noise-free responses are smooth.
    """
    grid, dims = square_grid(data)
    responses = np.moveaxis(grid.values.reshape(-1, *grid.shape[2:]), 0, -1).astype(np.float64)
    largest = without(grid, dims, np.fmax.reduce(responses, axis=-1))
    if standard_error is None:
        n_dips = (responses < 0).sum(axis=-1)
        variance = (np.fmin(responses, 0) ** 2).sum(axis=-1) / np.maximum(n_dips, 1)
        standard_error = largest.copy(data=np.sqrt(variance) * (n_dips >= _FEWEST_DIPS))
    in_noise = (largest.variable > 0) & (largest.variable < noise_ceiling(responses, largest, standard_error))
    in_noise = in_noise.all([dim for dim in in_noise.dims if dim not in index.dims])
    reasons = {IN_NOISE: in_noise.set_dims(dict(index.sizes)).values}
    return withhold(index, reasons, "responses are missing, or too weak or too alike to give this index")


def largest_swing(course: xr.DataArray | None) -> int:
    """The condition in which the units or sites change most over time, up or down; 0 without a course."""
    if course is None:
        return 0
    return int(course.std("time").mean(channel_dim(course)).fillna(0).values.argmax())
