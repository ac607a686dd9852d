import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cyclopts import App

from benchmarks.scipy_reference import LEFT, LEVELS, RIGHT, SHAPES, noisy_units, saturating
from popsim.cli.fit import fit as fit_command
from popsim.errors import InputError
from popsim.fitting import fit
from popsim.plots.fits import plot_fits

RESPONSE = 4 + 30 * saturating(LEVELS, 0.2, 2)


def run(line):
    command, arguments, _ = App(default_command=fit_command).parse_args(line.split(), exit_on_error=False)
    command(*arguments.args, **arguments.kwargs)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame({"unit": "007", "contrast": LEVELS * 100, "response": RESPONSE, "layer": "granular"})
    rows = pd.concat([rows, rows.assign(unit="b", response=np.where(LEVELS == 0.45, np.nan, RESPONSE))])
    rows.to_csv("cells.csv", index=False)
    return rows


def test_it_writes_a_row_for_each_unit_and_says_what_it_did(capsys):
    run("cells.csv --model naka-rushton --out fits.csv")
    fits = pd.read_csv("fits.csv", dtype={"unit": str})
    assert fits.unit.tolist() == ["007", "b"]
    assert fits[["r_max", "c50", "n", "baseline"]].to_numpy() == pytest.approx(
        np.tile([30, 0.2, 2, 4], (2, 1))
    )
    assert {"r_max_se", "c50_se", "n_se", "sse", "r2", "aicc", "converged", "layer"} <= set(fits)
    printed = capsys.readouterr().out
    assert "2 converged" in printed
    assert "percent" in printed
    assert "skipped 1 missing" in printed


def test_options_reach_the_fitter(table, tmp_path):
    table.rename(columns={"unit": "Cell"}).to_excel("cells.xlsx", index=False)
    run(
        "cells.xlsx --model supersaturating --columns unit=Cell --fix n=3 --bound c50=0.3:0.5 "
        "--free baseline --bootstrap 20 --compare naka-rushton --out fits.nc --plot fits.png"
    )
    fits = xr.load_dataset("fits.nc").sel(unit="007")
    assert (fits.n, fits.c50, fits.n_parameters) == (3, 0.3, 4)
    assert {"c50_low", "best_model", "cv_sse_naka_rushton"} <= set(fits)
    assert (tmp_path / "fits.png").read_bytes().startswith(b"\x89PNG")


def test_a_simulation_is_fitted_over_a_window():
    mua = (4 + 30 * SHAPES["binocular-sum"](RIGHT, LEFT, 0.2, 2, 0.4))[:, None, None] * np.array(
        [[0, 1, 9]] * 12
    )
    coords = {
        "contrast_left": ("condition", LEFT),
        "contrast_right": ("condition", RIGHT),
        "time": [-50, 0, 50],
    }
    xr.Dataset({"mua": (("condition", "site", "time"), mua)}, coords).to_netcdf("result.nc")
    run("result.nc --model binocular-sum --window-ms 0 50 --out fits.csv")
    fits = pd.read_csv("fits.csv")
    assert fits.loc[11, ["site", "r_max", "w", "dominant_eye"]].tolist() == pytest.approx(
        [11, 30, 0.4, "right"]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv", "no such file"),
        ("cells.csv --out cells.csv", "is the table being fitted"),
        ("cells.csv --out fits.json", "must end in"),
        ("cells.csv --plot fits.doc", "must end in"),
        ("cells.csv --fix n", "NAME=VALUE"),
        ("cells.csv --bound n=2", "LOWEST:HIGHEST"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(line, message, tmp_path):
    before = (tmp_path / "cells.csv").read_bytes()
    with pytest.raises(InputError, match=message):
        run(f"{line} --model naka-rushton")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_the_plotted_curve_and_points_are_the_units(table):
    (axes,) = plot_fits(table, fit(table, "naka-rushton"), units=["007"]).axes
    points, curve = axes.lines
    assert np.asarray(points.get_ydata(), float) == pytest.approx(RESPONSE)
    assert curve.get_ydata() == pytest.approx(4 + 30 * saturating(curve.get_xdata(), 0.2, 2))


@pytest.mark.parametrize(
    ("model", "options", "curves"),
    [("binocular-sum", {}, 6), ("response-gain", {}, 2), ("naka-rushton", {"eye": "dominant"}, 1)],
)
def test_two_eye_fits_are_plotted(model, options, curves):
    data, _ = noisy_units("binocular-sum", 2, seed=0)
    data[1] = np.nan
    axes, _ = plot_fits(data, fit(data, model, **options)).axes
    assert [len(line.get_xdata()) for line in axes.lines] == [6, 100] * curves
