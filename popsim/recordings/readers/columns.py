"""Find what a table's columns are, and read those that label a response or a trial."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from popsim.errors import InputError, suggest
from popsim.io.table_cells import as_labels, cell_text, is_empty, matches
from popsim.io.table_files import Grid
from popsim.io.table_numbers import Numbers, parse_columns, share_of_numbers
from popsim.recordings.contrasts import FROM_EYE_LABEL, per_eye, with_blank_eyes
from popsim.recordings.labels import codes, splits
from popsim.recordings.names import (
    BLANK_WORDS,
    CONTRASTS,
    EYES,
    ROLES,
    eye_named,
    header_key,
    rank_as,
    split_unit,
    stimulus_key,
)
from popsim.recordings.options import Options
from popsim.recordings.units import contrast_divisor, degrees, scaled

# Two columns with one of these names are a mistake, and the names are kept free for them.
MAIN_ROLES = ("unit", *CONTRASTS, "response", "n_trials")
_TELLING_ROLES = (*MAIN_ROLES, "time", "onset", "spike_time")
_LOGARITHMIC = re.compile(r"(?<![a-z])(db|decibels?|log|ln)(?![a-z])", re.IGNORECASE)
_LARGEST_DISPARITY_DEG = 90
_ANIMALS = {"animal", "animalid", "monkey", "mouse", "cat"}
_SUMMARY_ROWS = ("total", "totals", "grandtotal", "sum", "mean", "average")


@dataclass(frozen=True)
class Columns:
    """A table, with the place of each column that has a role, and any unit that is stated for it."""

    grid: Grid
    places: dict[str, int]
    units: dict[str, str]

    def __getitem__(self, role: str) -> pd.Series:
        return self.grid.cells[self.places[role]]

    def header(self, role: str) -> str:
        return cell_text(self.grid.header[self.places[role]])

    def at(self, row: int | np.integer) -> str:
        return f"{self.grid.where}, row {self.grid.cells.index[row]}"

    def without(self, *roles: str) -> "Columns":
        """Those columns are then plain labels."""
        return replace(self, places={role: place for role, place in self.places.items() if role not in roles})

    def lacks(self, role: str, advice: str = "") -> InputError:
        return InputError(
            f"{self.grid.where}: no column '{role}' among {listed(self.grid.header)}; "
            f"name yours with the columns option, as {role}=NAME{advice}"
        )


def listed(header: Sequence[Any], most: int = 12) -> str:
    names = [text[:30] for name in header if (text := cell_text(name))]
    return (", ".join(names[:most]) or "nothing") + f" and {len(names) - most:,} more" * (len(names) > most)


def header_score(options: Options) -> Callable[[Sequence[Any]], int]:
    """How much a row looks like the header."""
    named = {header_key(name) for name in (*(options.columns or {}).values(), options.variable) if name}
    role_of = {key: role for role in _TELLING_ROLES for key in (header_key(role), *ROLES[role])}

    def score(cells: Sequence[Any]) -> int:
        names = (name for cell in cells if isinstance(cell, str) for name in (cell, split_unit(cell)[0]))
        return len({key if key in named else role_of.get(key) for key in map(header_key, names)} - {None})

    return score


def find_columns(grid: Grid, options: Options, roles: Collection[str]) -> Columns:
    """A column that the options name has that role or name. The others are known by their headers."""
    given = dict(options.columns or {}) | ({"response": options.variable} if options.variable else {})
    header, places, units = list(grid.header), dict[str, int](), {}
    for ours, theirs in given.items():
        role, unit = (ours, "") if ours in ROLES else split_unit(ours)
        if role not in ROLES and ours != "layer" and not stimulus_key(ours):
            raise InputError(f"columns: '{ours}' is not one of popsim's columns; {suggest(ours, ROLES)}")
        place = _place_of(theirs, grid)
        if place in places.values():
            raise InputError("columns: one column of the table is given two roles")
        if role in roles:
            places[role], units[role] = place, unit
        else:
            header[place] = ours
            if ours.endswith("_deg") and degrees(angle := split_unit(grid.header[place])[1]):
                units[ours] = angle
    settled = {*places, *(CONTRASTS if "contrast" in places else ())}
    for role in (role for role in roles if role not in settled):
        ranks = {p: rank_as(role, name) for p, name in enumerate(header) if p not in places.values()}
        found = sorted((rank, place) for place, rank in ranks.items() if rank is not None)
        if role in EYES and "contrast" in places:
            found = [each for each in found if not each[0]]
        if len(found) > 1 and (found[1][0] == 0 if role in MAIN_ROLES else False):
            first, second = found[0][1], found[1][1]
            raise InputError(
                f"{grid.where}: columns {first + 1} ('{header[first]}') and {second + 1} "
                f"('{header[second]}') are both {role}; rename one"
            )
        if role == "response" and len(found) > 1 and found[0][0]:
            raise InputError(
                f"{grid.where}: {listed([header[place] for _, place in found])} could each be the response; "
                "choose with the variable option"
            )
        if found:
            places[role] = found[0][1]
    units |= {role: units.get(role) or split_unit(header[place])[1] for role, place in places.items()}
    columns = Columns(replace(grid, header=header), places, units)
    # Beside one eye's column, a plain `contrast` could be either eye's.
    if set(EYES) & places.keys():
        for eye in (eye for eye in EYES if eye not in places):
            raise columns.lacks(eye)
        return columns.without("contrast", "eye")
    return columns if "contrast" in places else columns.without("eye")


def _place_of(name: str, grid: Grid) -> int:
    for spelling in (str, header_key, lambda header: header_key(split_unit(header)[0])):
        wanted = str(name) if spelling is str else header_key(name)
        if found := [place for place, header in enumerate(grid.header) if spelling(header) == wanted]:
            return found[0]
    raise InputError(f"{grid.where}: no column '{name}' among {listed(grid.header)}")


def with_data_rows(columns: Columns, last: int) -> Columns:
    """Without empty rows, comments, and the repeated headers of joined files. Column `last` holds numbers."""
    grid, cells = columns.grid, columns.grid.cells
    if grid.separator is not None:
        named = max((place for place, header in enumerate(grid.header) if cell_text(header)), default=0)
        comment = matches(cells[0], lambda text: text.startswith("#"))
        cells = cells[~(comment & matches(cells[last], lambda text: not re.search(r"\d", text)))]
        for place in cells.columns[named + 1 :]:
            if (extra := ~is_empty(cells[place])).any():
                advice = "; quote numbers that have a decimal comma" if grid.separator == "," else ""
                raise InputError(
                    f"{grid.where}, row {cells.index[extra.argmax()]}: more cells than the header{advice}"
                )
    empty, repeated = np.ones((2, len(cells)), bool)
    for place in dict.fromkeys([*columns.places.values(), last]):
        empty[empty] = is_empty(cells[place][empty])
        if pd.api.types.is_numeric_dtype(cells[place]):
            repeated[:] = False
        key = header_key(grid.header[place])
        repeated[repeated] = matches(cells[place][repeated], lambda text, key=key: header_key(text) == key)  # type: ignore[misc]
    if (cells := cells[~(empty | repeated)]).empty:
        raise InputError(f"{grid.where}: has no rows under its header")
    return replace(columns, grid=replace(grid, cells=cells))


def refuse_summary_row(units: NDArray, columns: Columns) -> None:
    if header_key(last := units[-1]) in _SUMMARY_ROWS and len(set(units)) > 1:
        rows = columns.grid.cells.index[units == last]
        if (rows == rows[-1]).all():
            raise InputError(f"{columns.at(-1)}: '{last}' is a summary, not a response; delete the row")


def distinct_names(names: NDArray, labels: Mapping[str, NDArray], what: str, notes: list[str]) -> NDArray:
    """Names such as `animal/unit`, where they start anew in each animal, on each probe or on each channel."""
    own, sites = names, [label for label in labels if rank_as("site", label) is not None]
    probes = [
        label for label in labels if rank_as("probe", label) is not None or header_key(label) == "tetrode"
    ]
    animals = [label for label in labels if header_key(label) in _ANIMALS]
    for label in (*sites, *probes, *animals) if what == "unit" else animals:
        # A unit may drift from one channel to the next, but not to another probe.
        if splits(codes(names), codes(labels[label])) and (
            label not in sites or _restart(own, labels[label])
        ):
            names = (pd.Series(labels[label]).astype(str) + "/" + pd.Series(names).astype(str)).to_numpy(
                object
            )
            notes.append(f"the {what}s' names repeat in each {label}, so they are now {label}/{what}")
    return names


def _restart(units: NDArray, sites: NDArray) -> bool:
    """Whether each channel has one of the first two unit numbers, the first being for unsorted spikes."""
    order = as_labels(pd.Series(units), from_file=True)  # a file's names are text, even if they are numbers
    unit = codes(order.astype(str) if order.dtype == object else order, sort=True)
    return pd.Series(unit).groupby(codes(sites)).min().max() <= 1


def read_numbers(columns: Columns, roles: Sequence[str], options: Options) -> dict[str, Numbers]:
    """The contrasts, these roles and the numeric settings of the stimulus, which share a decimal mark."""
    numeric = {role: columns[role] for role in roles if role in columns.places}
    numeric |= {role: _blanks_as(0, columns[role]) for role in CONTRASTS if role in columns.places}
    for name, place in label_places(columns).items():
        if stimulus_key(name) and share_of_numbers(cells := _blanks_as("", columns.grid.cells[place])) == 1:
            numeric[name] = cells
    return parse_columns(numeric, columns.grid.where, options.decimal, columns.grid.separator)


def _is_blank(column: pd.Series) -> NDArray[np.bool_]:
    if pd.api.types.is_numeric_dtype(column):
        return np.zeros(len(column), bool)
    return matches(column, lambda text: text.lower() in BLANK_WORDS)


def _blanks_as(value: Any, column: pd.Series) -> pd.Series:
    return column.astype(object).mask(blank, value) if (blank := _is_blank(column)).any() else column


def label_places(columns: Columns) -> dict[str, int]:
    """The columns without a role, by the names that their labels get."""
    places: dict[str, int] = {}
    for place, header in enumerate(columns.grid.header):
        name = cell_text(header)
        beside_eyes = EYES[0] in columns.places and header_key(name) == "contrast"
        if name and place not in columns.places.values() and not beside_eyes:
            while name in places or name in (*MAIN_ROLES, *columns.places):
                name = f"input_{name}"
            places[name] = place
    return places


def read_labels(columns: Columns, numbers: Mapping[str, Numbers], notes: list[str]) -> dict[str, NDArray]:
    """The columns without a role."""
    labels, grid = {}, columns.grid
    blank = np.zeros(len(grid.cells), bool)
    for name, place in label_places(columns).items():
        labels[name] = as_labels(grid.cells[place], from_file=not grid.typed)
        if labels[name].dtype.kind in "iu" and labels[name].itemsize < 4:
            labels[name] = labels[name].astype(int)  # in the byte that MATLAB gives it, twice 170 deg is 84
        if name in numbers and labels[name].dtype.kind not in "iuf":
            labels[name], blank = numbers[name].values, blank | _is_blank(grid.cells[place])
        if name in numbers and (factor := degrees(columns.units.get(name))):
            labels[name] = scaled(labels[name], factor)
            notes.append(f"{name} is in {columns.units[name]}: converted to degrees")
        is_disparity = name in numbers and stimulus_key(name) == "disparity_deg"
        if is_disparity and (is_code := np.abs(labels[name]) >= _LARGEST_DISPARITY_DEG).any():
            labels["disparity_code"] = np.where(is_code, labels[name], np.nan)
            labels[name] = np.where(is_code, np.nan, labels[name])
            notes.append(f"{name} of {_LARGEST_DISPARITY_DEG} deg or more is a code; it is in disparity_code")
    return labels | ({"blank": blank} if blank.any() and not set(CONTRASTS) & columns.places.keys() else {})


def read_contrasts(
    columns: Columns, numbers: Mapping[str, Numbers], units: NDArray, options: Options, notes: list[str]
) -> dict[str, NDArray]:
    """From 0 to 1, and NaN where missing. An `eye` beside a `contrast` gives each eye's."""
    if not (eyes := {name: numbers[name] for name in CONTRASTS if name in columns.places}):
        return {}
    values = np.stack([each.values for each in eyes.values()])
    eye = as_labels(columns["eye"], from_file=False) if "eye" in columns.places else None
    if len(eyes) == 2:
        values = np.stack(with_blank_eyes(*values))
    elif eye is not None:
        unseen = matches(columns["eye"], lambda text: bool(text) and eye_named(text) == "none")
        values = np.where(np.isnan(values) & unseen, 0, values)
    for name, own in zip(eyes, values, strict=True):
        if (negative := own < 0).any():
            raise InputError(
                f"{columns.at(negative.argmax())}: {name} is {own[negative][0]:g}, but cannot be negative"
            )
        if options.contrast_unit is None and _LOGARITHMIC.search(heading := columns.header(name)):
            raise InputError(
                f"{columns.grid.where}: '{heading}' is headed as logarithmic; convert it to fractions or "
                "percent, or if it already is, set the contrast_unit option"
            )
    marked = any(
        "%" in columns.header(name) or columns.units[name] in ("%", "pct", "percent") for name in eyes
    )
    known = {
        name: Numbers(np.nan_to_num(own), eyes[name].percent) for name, own in zip(eyes, values, strict=True)
    }
    fractions, converted = _fractions(known, units, options.contrast_unit, marked, columns.at)
    notes += ["contrast is in percent: divided by 100"] * converted
    contrasts = {
        name: np.where(np.isnan(own), np.nan, fractions[name]) for name, own in zip(eyes, values, strict=True)
    }
    if eye is None:
        return contrasts
    # An eye that is the same throughout each unit is a property of the unit.
    varies = pd.Series(eye).groupby(units).nunique().max() > 1
    if varies and (own_contrasts := per_eye(eye, contrasts["contrast"])):
        notes.append(FROM_EYE_LABEL)
        return own_contrasts | {"eye": eye}
    if varies and not all(map(eye_named, pd.unique(eye))):
        notes.append("eye is a plain label, since it holds other words than left, right, both and none")
    return contrasts | {"eye": eye}


def _fractions(
    eyes: Mapping[str, Numbers], units: np.ndarray, unit: str | None, marked: bool, at: Callable[[int], str]
) -> tuple[dict[str, np.ndarray], bool]:
    values, signed = (
        np.stack([eye.values for eye in eyes.values()]),
        np.stack([eye.percent for eye in eyes.values()]),
    )

    def at_cell(index: int) -> str:
        return at(index % len(units))

    if signed.any():
        if unit is None and (unclear := ~signed & (values > 0) & (values <= 1)).any():
            raise InputError(
                f"{at_cell(int(unclear.argmax()))}: contrast {values[unclear][0]:g} has no % sign "
                "though others have; add it, or set the contrast_unit option to percent or fraction"
            )
        contrast_divisor(np.where(signed, values, 0).ravel(), "percent", True, at_cell)
    divisor = contrast_divisor(np.where(signed, 0, values).ravel(), unit, marked, at_cell)
    if unit is None and divisor == 100 and not marked:
        # Tables joined from two sources, or two eyes' columns, may each have their own scale.
        for name, column in zip(eyes, values, strict=True):
            highest = (
                pd.Series(column if column.max() <= 1 else values.max(axis=0)).groupby(units).transform("max")
            )
            if (small := (highest.to_numpy() <= 1) & (column > 0) & (column < 1)).any():
                raise InputError(
                    f"{at(int(small.argmax()))}: {name} of unit {units[small][0]} never exceeds 1 "
                    "while others are in percent; use one scale, or set the contrast_unit option to percent"
                )
    fractions = np.minimum(values / np.where(signed, 100.0, divisor), 1.0)
    return dict(zip(eyes, fractions, strict=True)), bool(signed.any() or divisor == 100)
