"""Let an analysis of one labelled variable take any source, in any layout."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, Literal, TypeVar, cast

import numpy as np
import xarray as xr

from popsim.recordings.contrasts import with_eyes
from popsim.recordings.options import Options
from popsim.recordings.parts import each_with_own_bins, each_with_own_conditions
from popsim.recordings.read import in_result_format
from popsim.recordings.reduction import reduced
from popsim.recordings.signals import SIGNALS
from popsim.recordings.units import with_popsim_units

Function = TypeVar("Function", bound=Callable[..., Any])


def analysis_of(
    what: Literal["responses", "counts", "time courses", "samples"],
    *,
    prefer: Sequence[str] = (),
    trials: bool = False,
    evoked: bool = False,
    eyes: bool = False,
    **for_sources: Any,
) -> Callable[[Function], Function]:
    """A DataArray is analysed as it is. A whole source is first reduced to `what` the analysis takes.

    Responses and counts are taken over time from onset on. Unlike samples, time courses are read bin by bin.
    `prefer` lists the variables to look for first, `trials` keeps them apart, and `evoked` subtracts the
    baseline. With `eyes`, an `eye` label gives each eye's contrast. `for_sources` holds other defaults.
    """

    def decorate(analysis: Function) -> Function:
        signature = inspect.signature(analysis)
        first = next(iter(signature.parameters))

        @wraps(analysis)
        def on_any_source(*arguments: Any, **options: Any) -> Any:
            given, notes = signature.bind(*arguments, **options).arguments, cast(list[str], [])
            data = given.pop(first)
            if data is None or isinstance(data, np.ndarray | list | tuple | float | int):
                return analysis(data, **given)  # which says what it takes
            if not isinstance(data, xr.DataArray):
                time = {"responses": "mean", "counts": "sum"}.get(what)
                data, error = reduced(
                    in_result_format(data, Options()), (*prefer, *SIGNALS), notes, time, trials, evoked
                )
                defaults = for_sources | (
                    {"standard_error": error} if "standard_error" in signature.parameters else {}
                )
                given = defaults | {
                    name: value for name, value in given.items() if value is not None or name not in defaults
                }

            def on_part(part: xr.DataArray, *values: Any) -> Any:
                return analysis(part, **dict(zip(given, values, strict=True)))

            run: Callable[..., Any] = on_part
            if what == "responses" or eyes:
                run = partial(each_with_own_conditions, run)
            if what == "time courses":
                run = partial(each_with_own_bins, run)
            arrays = [
                with_popsim_units(each) if isinstance(each, xr.DataArray) else each
                for each in (data, *given.values())
            ]
            found = run(
                *(with_eyes(each) if eyes and isinstance(each, xr.DataArray) else each for each in arrays)
            )
            return found.assign_attrs(notes="\n".join(notes)) if notes else found

        return cast(Function, on_any_source)

    return decorate
