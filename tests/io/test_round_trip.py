"""Whatever is made from a result saves and loads back equal, or is refused with the old file left whole."""

import copy
import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popsim
from popsim.analysis.harmonics import f1

ATTRIBUTES = {
    "flags": {"checked": True, "sorted": np.False_, "note": None, "each": [True, False]},
    "dates": {
        "day": datetime.date(2024, 1, 2),
        "at": pd.Timestamp("2024-01-02T03:04"),
        "on": np.datetime64("2024"),
    },
    "nested": {"rig": {"number": 2, "eyes": ("left", None), 3: [1.5, {"popsim_type": "x"}]}},
    "lists": {
        "none": [],
        "one": ["a"],
        "two": ["a", ""],
        "mixed": [1, "a"],
        "window": [50, 250.5],
        "n": [1, 2],
    },
    "arrays": {
        "matrix": np.eye(2),
        "single": np.ones(1),
        "names": np.array(["a", "bc"]),
        "half": np.float16(2),
    },
    "text": {"empty": "", "who": "Jürgen 神", "null": "a\0b", "file": Path("a/b"), "raw": b"\xff"},
    "numbers": {"huge": 2**70, "gap": np.nan, "small": np.float32(0.1), "phasor": 1 + 2j},
    "names": {"dF/F": 1, 3: "three", "_FillValue": 0, "popsim_restore": "x", "NAME": "n"},
    "conventions": {"scale_factor": 2, "missing_value": 0, "coordinates": "a", "units": "days since 2020"},
}
LABELS = {
    "floats": np.array([0.5, np.nan, np.inf]),
    "halves": np.array([0.1, 2, np.nan], np.float16),
    "phasors": np.array([1j, complex(np.inf, np.nan), 2], np.complex64),
    "flags": np.array([True, False, True]),
    "large": np.array([2**64 - 2, 0, 1], np.uint64),
    "text": np.array(["", "wt-deprived", "Jürgen"]),
    "bytes": np.array([b"a", b"", b"bcd"]),
    "gaps": np.array(["12", np.nan, "NaN"], object),
    "objects": np.array([None, True, datetime.date(2024, 1, 2)], object),
    "days": np.array(["2024-01-02T03:04:05.000000007", "NaT", "1999-01-01"], "datetime64[ns]"),
    "delays": np.array([5, "NaT", 7], "timedelta64[ms]"),
    "categories": pd.Categorical(["b", None, "a"], ["b", "a", "unused"], ordered=True),
    "intervals": pd.cut([1, 2, 3], 2),
}


@pytest.fixture(scope="module")
def result():
    population = popsim.make_population("macaque", n_units=600, size_mm=2)
    stimulus = popsim.Grating(contrast=[0.2, 0.5], diameter_deg=[0.5, 1], drift_hz=8)
    record = popsim.Record(signals=["spike_times", "mua"], n_trials=3, max_units=3, n_probes=1, step_ms=25)
    whole = popsim.simulate(population, stimulus, record)
    kept = ("layer", "x_mm", "site_layer", "site_depth_mm")
    return whole.drop_vars(
        [k for k, c in whole.coords.items() if {"unit", "site"} & set(c.dims) - {k} and k not in kept]
    )


def assert_survives(dataset, path):
    before = copy.deepcopy(dataset)
    loaded = popsim.load(popsim.save(dataset, path))
    for each in loaded, dataset:
        xr.testing.assert_identical(each, before)
    assert {k: type(v) for k, v in loaded.xindexes.items()} == {
        k: type(v) for k, v in before.xindexes.items()
    }
    for name, variable in before.variables.items():
        assert variable.dtype.kind in "OUMS" or loaded[name].dtype == variable.dtype, name
    return loaded


@pytest.fixture(scope="module")
def reloaded(result, tmp_path_factory):
    return assert_survives(result, tmp_path_factory.mktemp("reloaded") / "data.nc")


def pick(rng, items):
    return list(items)[rng.integers(len(items))]


def joined(data, rng):
    """With a second session that lacks some of the first one's entries, under a longer name."""
    dim = f"group{len(data.dims)}"
    fewer = data.isel({pick(rng, data.indexes.keys() & data.dims or data.dims): [0]})
    sessions = [data.expand_dims({dim: ["wt"]}), fewer.expand_dims({dim: ["wt-deprived"]})]
    return xr.concat(sessions, dim, join="outer", coords="different", compat="equals")


def edited(data, rng):
    name = pick(rng, data)
    return data.assign({name: data[name].copy(data=data[name].values / 7)})


def annotated(data, rng):
    data = data.copy()
    pick(rng, [data, *data.variables.values()]).attrs.update(pick(rng, ATTRIBUTES.values()))
    return data


STEPS = [
    joined,
    edited,
    annotated,
    lambda data, rng: data.isel(
        {pick(rng, data.dims): pick(rng, [0, [0], [], [-1, 0, 0], slice(None, None, -2)])}
    ),
    lambda data, rng: data.assign_coords(
        {pick(rng, ["label", "my label"]): ("trial", pick(rng, LABELS.values()))}
    ),
    lambda data, _: data.set_index(condition=["contrast", "diameter_deg"]),
    lambda data, _: data.set_xindex("site_depth_mm"),
    lambda data, _: data.drop_indexes("time"),
    lambda data, _: data.stack(sample=["trial", "time"]),
    lambda data, _: data.unstack(),
    lambda data, _: data.unstack().swap_dims(site="site_layer"),  # swap_dims breaks a stacked index
    lambda data, _: data.where(data.time > 50),
    lambda data, _: data.reindex(unit=[int(data.unit[0]), -1]),
    lambda data, _: data.assign(f1=f1(data.mua, 8)),
    lambda data, _: data.assign(active=data.rate > 5),
    lambda data, _: data[["mua"]].groupby_bins("site_depth_mm", 4).mean(),
    lambda data, _: data.groupby("layer").mean(),
    lambda data, _: data.coarsen(time=2).mean(),
    lambda data, _: data.transpose(),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(40))
def test_any_chain_of_edits_survives(reloaded, seed, tmp_path):
    rng, n_done = np.random.default_rng(seed), 0
    data = reloaded.copy(deep=True)
    while n_done < 4:
        try:
            data = pick(rng, STEPS)(data, rng)
        except (ValueError, KeyError, AttributeError, TypeError, IndexError, NotImplementedError):
            continue  # an earlier step took away what this one needs
        loaded, n_done = assert_survives(data, tmp_path / "data.nc"), n_done + 1
        data = pick(rng, [data, loaded])


@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_attributes_keep_their_values_and_types(result, kind, tmp_path):
    data = result[["mua"]].assign_attrs(ATTRIBUTES[kind])
    loaded = assert_survives(data.assign(mua=data.mua.assign_attrs(ATTRIBUTES[kind])), tmp_path / "data.nc")
    for key, value in ATTRIBUTES[kind].items():
        if key not in ("n", "gap"):  # these stay NetCDF's own numbers
            assert type(loaded.attrs[key]) is type(loaded.mua.attrs[key]) is type(value) or isinstance(
                value, int
            )


@pytest.mark.parametrize("kind", LABELS)
def test_labels_survive_as_an_index_a_coordinate_and_a_scalar(kind, tmp_path):
    data = xr.Dataset({"value": ("row", LABELS[kind])}, {"label": ("row", LABELS[kind])})
    indexed = data.swap_dims(row="label") if kind != "halves" else data  # pandas has no such index
    for each in data, data.isel(row=0), data.isel(row=[]), indexed:
        assert_survives(each, tmp_path / "data.nc")


def test_what_was_loaded_from_a_file_does_not_bring_that_file_s_types_along(result, tmp_path):
    first = popsim.load(popsim.save(result[["spike_count"]].expand_dims(group=["wt"]), tmp_path / "a.nc"))
    second = first.isel(trial=[0]).assign_coords(group=["wt-deprived"])
    both = popsim.load(popsim.save(xr.concat([first, second], "group", join="outer"), tmp_path / "b.nc"))
    assert both.group.values.tolist() == ["wt", "wt-deprived"]
    assert both.spike_count[1, :, 1:].isnull().all()
    assert both.spike_count.sum() == result.spike_count.sum() + result.spike_count[:, 0].sum()
    assert pickle.loads(pickle.dumps(both)).identical(both)


def test_compression_is_kept_and_plain_xarray_still_reads_an_edited_result(result, tmp_path):
    data = result.set_index(condition=["contrast", "diameter_deg"]).reindex(unit=[int(result.unit[0]), -1])
    data["mua"].encoding = {"zlib": True, "dtype": "int8"}
    plain = xr.load_dataset(popsim.save(data, tmp_path / "data.nc"))
    assert plain.mua.encoding["zlib"] and (plain.mua.values == result.mua.values).all()
    assert plain.layer.values.tolist() == [result.layer.values[0], "NaN"]
    assert plain.contrast.values.tolist() == [0.2, 0.2, 0.5, 0.5]
    for edited in plain.isel(condition=0), plain.drop_vars("diameter_deg"):
        edited.drop_encoding().to_netcdf(tmp_path / "other.nc")
        assert (popsim.load(tmp_path / "other.nc").mua.values == edited.mua.values).all()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data.assign_attrs(analysis=len), "attribute 'analysis' holds a builtin_function"),
        (lambda data: data.assign(model=object()), "'model' holds a object"),
        (lambda data: data.rename(mua="dF/F"), "does not allow the name 'dF/F'"),
        (lambda data: data.rename(mua=3), "does not allow the name 3"),
        (lambda data: data.rename(mua="mu\u0308a"), "would not load back equal"),
        (lambda data: data.assign(pairs=("row", np.zeros(2, "i4,f4"))), "no type for 'pairs'"),
    ],
)
def test_what_cannot_be_stored_is_refused_in_one_line(result, edit, message, tmp_path):
    (tmp_path / "data.nc").write_text("earlier")
    with pytest.raises(popsim.InputError, match=f"^[^\n]*data.nc: was not saved: [^\n]*{message}[^\n]*$"):
        popsim.save(edit(result), tmp_path / "data.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
