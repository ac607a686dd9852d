import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import popsim
from popsim import InputError, make_population
from popsim.population.maps import eye_stripes, orientation_map
from popsim.population.parameters import LAYER_PARAMETERS, UNIT_PARAMETERS

GRATING = popsim.Grating(contrast_left=[0, 0.5], contrast_right=[0, 0.5], duration_ms=100)


@pytest.mark.parametrize("preset", ["macaque", "cat", "uniform"])
def test_layers_lie_in_order_of_depth(preset):
    population = make_population(preset, n_units=1000, size_mm=4)
    depths = population.depth_mm.groupby("layer")
    top, bottom = depths.min().to_series(), depths.max().to_series()
    assert bottom["supragranular"] <= top["granular"] < bottom["granular"] <= top["infragranular"]
    assert population.sizes["unit"] == 1000
    assert 1.9 < abs(population.x_mm).max() <= 2
    assert all({"units", "long_name"} <= variable.attrs.keys() for variable in population.values())


def test_a_seed_fixes_the_population_and_an_override_changes_nothing_else():
    first, again, other = (make_population(n_units=300, seed=seed) for seed in (4, 4, 5))
    xr.testing.assert_identical(first, again)
    assert not np.allclose(first.gain_hz, other.gain_hz)
    changed = make_population(n_units=300, seed=4, parameters={"exponent": 3})
    xr.testing.assert_equal(changed.drop_vars("exponent"), first.drop_vars("exponent"))


def test_stripes_have_their_width_and_the_map_has_pinwheels():
    axis = np.arange(0, 12, 0.02, dtype=np.float32)
    x, y = np.meshgrid(axis, axis)
    borders = np.diff(eye_stripes(x, y, 0.45, seed=1) > 0, axis=0).sum(axis=0).mean()
    assert 0.4 < 12 / borders < 0.5

    turn = np.exp(2j * np.radians(orientation_map(x, y, 0.75, seed=1)))
    loop = [turn[:-1, :-1], turn[1:, :-1], turn[1:, 1:], turn[:-1, 1:]]
    winding = sum(np.angle(b / a) for a, b in zip(loop, loop[1:] + loop[:1], strict=True))
    # A random field of one wavelength has pi zeros per squared wavelength.
    assert (abs(winding) > np.pi).sum() * 0.75**2 / 144 == pytest.approx(np.pi, rel=0.1)
    assert abs(turn.mean()) < 0.05


def test_a_layer_takes_a_constant_a_distribution_or_an_array():
    count = int((make_population(n_units=900).layer == "infragranular").sum())
    population = make_population(
        n_units=900,
        granular={"gain_hz": 7, "latency_ms": 11},
        supragranular={"gain_hz": {"distribution": "uniform", "low": 100, "high": 101}},
        infragranular={"gain_hz": np.arange(count)},
    )
    gain = dict(population.gain_hz.groupby("layer"))
    assert (gain["granular"] == 7).all()
    assert gain["supragranular"].min() >= 100 and gain["supragranular"].std() == pytest.approx(
        12**-0.5, rel=0.1
    )
    assert gain["infragranular"].values.tolist() == list(range(count))
    assert population.latency_ms.sel(lamina="granular") == 11


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (popsim.Normal(mean=5, sd=5), stats.truncnorm(-1, np.inf, 5, 5)),
        (popsim.Normal(mean=5, sd=2, low=4, high=9), stats.truncnorm(-0.5, 2, 5, 2)),
        (popsim.LogNormal(median=3, sigma=0.5), stats.lognorm(0.5, scale=3)),
        (popsim.Uniform(low=2, high=6), stats.uniform(2, 4)),
    ],
)
def test_draws_follow_their_distribution(distribution, expected):
    population = make_population(n_units=20_000, parameters={"baseline_hz": distribution})
    assert stats.kstest(population.baseline_hz, expected.cdf).statistic < 0.015


def test_choices_in_one_group_are_drawn_by_row():
    rows = {"gain_hz": [10, 20], "exponent": [1, 2]}
    choices = {
        name: popsim.Choice(values=values, weights=[1, 3], group="cell") for name, values in rows.items()
    }
    population = make_population(n_units=4000, parameters=choices)
    assert (population.gain_hz == 10 * population.exponent).all()
    assert float((population.exponent == 2).mean()) == pytest.approx(0.75, abs=0.03)


def test_deprivation_and_amblyopia_weaken_one_eye():
    def right_over_left(parameters):
        rate = popsim.simulate(make_population(n_units=40_000, parameters=parameters), GRATING).rate
        blank, right, left, _ = rate.mean(["unit", "time"]).values
        return (right - blank) / (left - blank)

    assert right_over_left({}) == pytest.approx(1, abs=0.1)
    assert right_over_left({"dominance_bias": 0.6}) < 0.7
    assert right_over_left({"eye_gain_right": 0.3}) < 0.7


def test_an_edited_and_saved_population_simulates_again(tmp_path):
    population = make_population("cat", n_units=300, disable="adaptation")
    before = popsim.simulate(population, GRATING)
    population["baseline_hz"] += 10
    loaded = popsim.load(popsim.save(population, tmp_path / "cat.nc"))
    xr.testing.assert_identical(loaded, population)
    after = popsim.simulate(loaded, GRATING)
    np.testing.assert_allclose(after.rate - before.rate, 10, atol=1e-4)
    assert (before.spec_is_complete, after.spec_is_complete) == (1, 0)


def test_units_can_be_reordered_or_left_out():
    population = make_population(n_units=300)
    whole = popsim.simulate(population, GRATING).rate
    backwards = popsim.simulate(population.isel(unit=slice(None, None, -1)), GRATING).rate
    np.testing.assert_allclose(backwards.sortby("unit"), whole, rtol=1e-4)
    granular = popsim.simulate(population.isel(unit=population.layer == "granular"), GRATING).rate
    np.testing.assert_array_equal(granular, whole.sel(unit=granular.unit))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda p: p.assign(tau_potential_ms=-p.tau_potential_ms),
            "population.tau_potential_ms: must be from",
        ),
        (lambda p: p.assign(gain_hz=p.gain_hz.where(p.unit != 3)), "population.gain_hz: .* not nan"),
        (lambda p: p.drop_vars("exponent"), "population.exponent: is missing"),
        (lambda p: p.assign(dominance_bias=1), "population.dominance_bias: acts only when"),
        (lambda p: p.assign_coords(x_mm=p.x_mm * 3), "population.x_mm: puts a unit off the sheet"),
        (lambda p: p.assign_attrs(wiring="M7"), "population.wiring: unknown name"),
        (lambda p: p.isel(unit=slice(0)), "population: must be a Dataset with units"),
    ],
)
def test_a_bad_edit_is_named(edit, message):
    with pytest.raises(InputError, match=message):
        popsim.simulate(edit(make_population(n_units=30)), GRATING)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"preset": "macak"}, "did you mean 'macaque'"),
        ({"granular": {"exponant": 2}}, "granular.exponant: .* did you mean 'exponent'"),
        ({"granular": {"exponent": [1, 2]}}, r"granular.exponent: needs \d+ values"),
        ({"parameters": {"exponent": popsim.Uniform(low=-1, high=2)}}, "exponent.low: must be from"),
        ({"parameters": {"pool_sigma_mm": popsim.Uniform(low=1, high=2)}}, "must be one number"),
        ({"n_units": 10**9}, "n_units: must be less than"),
        ({"seed": -1}, "seed: must be greater"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        make_population(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"granular": {"feedforward_weight": 1}},
            "granular.feedforward_weight: has no effect, since no layer",
        ),
        ({"preset": "macaque-1", "parameters": {"tau_relay_ms": 5}}, "since direct_share is 1"),
    ],
)
def test_a_setting_that_does_nothing_where_it_is_given_is_warned_of(settings, message):
    with pytest.warns(UserWarning, match=message):
        popsim.make_population(n_units=30, **settings)


@pytest.mark.parametrize("layer", ["granular", "supragranular", "infragranular"])
def test_each_parameter_of_the_first_release_still_acts_in_each_layer_or_warns(layer):
    cells = popsim.make_population("macaque", n_units=240, size_mm=2)
    stimulus = popsim.Gabor(contrast_left=0.6, contrast_right=0.4, sigma_deg=0.3, drift_hz=4, duration_ms=80)
    before = popsim.simulate(cells, stimulus).rate.values
    for name, parameter in (UNIT_PARAMETERS | LAYER_PARAMETERS).items():
        if parameter.neutral is None:
            own = (
                cells[name].sel(lamina=layer)
                if name in LAYER_PARAMETERS
                else cells[name][cells.layer == layer]
            )
            value = float(own.mean()) * 0.5 + 0.13
            with warnings.catch_warnings(record=True, action="always") as warned:
                changed = popsim.make_population("macaque", n_units=240, size_mm=2, **{layer: {name: value}})
            assert np.array_equal(popsim.simulate(changed, stimulus).rate, before) == bool(warned), name


@pytest.mark.parametrize(
    ("mean", "sd", "low", "high"),
    [(1, 0.1, 1.4, 10), (1, 0.1, 1.8, 10), (1, 0.1, 2, 2.01), (5, 0.05, 0.25, 2)],
)
def test_a_distribution_may_be_cut_far_out_in_its_tail(mean, sd, low, high):
    quantiles, exponent = np.linspace(0.001, 0.999, 21), UNIT_PARAMETERS["exponent"]
    expected = stats.truncnorm.ppf(quantiles, (low - mean) / sd, (high - mean) / sd, mean, sd)
    normal = popsim.Normal(mean=mean, sd=sd, low=low, high=high)
    np.testing.assert_allclose(normal.values_at(quantiles, exponent), expected, rtol=1e-9)
    lognormal = popsim.LogNormal(median=np.exp(mean), sigma=sd, low=np.exp(low), high=np.exp(high))
    np.testing.assert_allclose(np.log(lognormal.values_at(quantiles, exponent)), expected, rtol=1e-9)


@pytest.mark.parametrize("sd", [0, 1e-320, 1e-200, 1e-9])
@pytest.mark.parametrize(("mean", "nearer"), [(1, 2), (5, 3)])
def test_a_narrow_distribution_outside_its_ends_gives_the_nearer_one(sd, mean, nearer):
    narrow = popsim.Normal(mean=mean, sd=sd, low=2, high=3)
    np.testing.assert_allclose(narrow.values_at(np.array([0.1, 0.9]), UNIT_PARAMETERS["exponent"]), nearer)
