"""One simulation as plain per-unit arrays, with popsim's set-up already done for the peers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from popsim.engine.coefficients import make_circuit
from popsim.engine.kernels.packets import BLOCK_STEPS, CHANNELS, DIRECTED, N_LAYERS, SHARED_LENGTH, Inputs
from popsim.engine.kernels.simd import LANES
from popsim.engine.layout import Layout, make_layout
from popsim.engine.options import Clock
from popsim.engine.pools import make_pools
from popsim.engine.run import scene_maker
from popsim.engine.schedule import all_at_once
from popsim.engine.sight.bank import WeightBank
from popsim.population.dataset import Units, read_units
from popsim.simulation.plan import make_plan
from popsim.simulation.spec import Spec
from popsim.stimuli.components import EYES, Condition

_PLANES = ("real_along", "real_across", "imaginary_along", "imaginary_across", "seen")
_OF_MEAN_UNIT = ("floor", "pool_weight", "surround_weight", "modulator_steps", "afferent_weight")


@dataclass(frozen=True)
class Problem:
    """Units are sorted by layer and then by grid cell. Arrays with two rows are (left, right)."""

    unit: dict[str, NDArray]  # the kernels' coefficients
    eye: dict[str, NDArray]
    layers: list[slice]
    cell: NDArray  # row * n_cells + column
    n_cells: int
    signal: NDArray  # (step, layer, along or across, eye)
    size_stride: int  # how often adaptation looks at the size of the drive
    blur: NDArray  # (layer, channel, node, cell) along either axis
    scale: NDArray  # (layer, channel, node, node)
    filters: NDArray  # (3, layer, channel)
    mean_unit: dict[str, NDArray]  # (layer, node, node), of the two layers that relay
    layer: dict[str, NDArray]  # (layer,)
    input_gain: np.float32
    tapped: NDArray  # the units whose rate is recorded
    tap: dict[str, NDArray]
    contacts: sparse.csr_array  # (site, tapped unit)
    baseline: NDArray  # (site,)
    steps_per_bin: int
    dt_ms: float

    def coefficients(self, layer: int) -> tuple[dict[str, NDArray], dict[str, NDArray]]:
        """One layer's `unit` and `eye`. What all of its units share is given once, to be broadcast."""

        def own(values: NDArray) -> NDArray:
            values = values[..., self.layers[layer]]
            return (values if np.ptp(values, axis=-1).any() else values[..., :1]).copy()

        unit, eye = ({name: own(values) for name, values in each.items()} for each in (self.unit, self.eye))
        return unit, eye


def whole_inputs(units: Units, layout: Layout, clock: Clock, condition: Condition, n_steps: int) -> Inputs:
    scene, bank = scene_maker(units)(condition), WeightBank(units, layout, clock.dt_ms)
    bank.hold(all_at_once([scene]).views)
    edges_ms = clock.time_ms(np.arange(-1, n_steps + 1)) - units.shared["latency_ms"][:, None]
    return scene.inputs([(term, piece) for term in scene.terms for piece in term.pieces()], edges_ms, bank)


def make_problem(population: xr.Dataset, spec: Spec) -> Problem:
    """`spec` has one condition, with a grating of steady contrast in each eye. It records "mua" once a block.

    The peers leave out what the macaque does not use: saturating suppression, binocular adaptation and the
    modulator's feedback. As in popsim, adaptation takes one step a block, and what a steady contrast gives
    the pools is not worked out again in every step.
    """
    units = read_units(population)
    plan = make_plan(spec, units)
    layout, clock, (condition,) = make_layout(units, plan.n_cells), plan.clock, plan.conditions
    circuit, pools = make_circuit(units, layout, clock.dt_ms), make_pools(units, layout, clock.dt_ms)
    inputs = whole_inputs(units, layout, clock, condition, clock.end_step)
    planes = inputs.weights[inputs.planes[:-1]].reshape(len(EYES), len(_PLANES), -1)
    signals = inputs.signals[:, :-1, : clock.end_step].reshape(N_LAYERS, len(EYES), len(_PLANES), -1)
    if np.ptp(signals[:, :, -1], axis=(0, 2)).max() > 1e-6 or clock.steps_per_bin != BLOCK_STEPS:
        raise ValueError("the peers need a steady contrast, and bins of one block")
    planes[:, -1] *= signals[0, :, -1, :1]
    if inputs.mixing == DIRECTED:
        planes[:, -1] = np.sqrt(planes[:, -1].clip(0))

    order = np.lexsort((layout.slot, units.layer))
    ends = np.cumsum(np.bincount(units.layer)).tolist()

    def unpacked(coefficients: Any) -> dict[str, NDArray]:
        return {
            name: values[layout.slot[order] if len(values) > SHARED_LENGTH else LANES * units.layer[order]]
            for name, values in coefficients._asdict().items()
            if name not in EYES
        }

    n, n_nodes = layout.n_cells, layout.n_cells + 1
    blur = np.zeros((N_LAYERS, CHANNELS, n_nodes, n), np.float32)
    for layer, radius in enumerate(pools.radius):
        tap = np.arange(n) - np.arange(n_nodes)[:, None] + radius
        taps = pools.taps[layer, :, :CHANNELS].T.take(tap, axis=1, mode="clip")
        blur[layer] = np.where((tap >= 0) & (tap < 2 * radius), taps, 0)
        for side, cell in enumerate((0, -1)):  # on the default grid, one cell stands for what lies beyond
            blur[layer, :, :, cell] += pools.beyond_y[layer, side, :n_nodes, :CHANNELS].T

    sums = plan.place_instruments()[0].sums
    contacts = sparse.csr_array((sums.weight, (sums.output, sums.unit)), (sums.n_outputs, len(units)))[
        :, order
    ]
    tapped = np.unique(contacts.indices)
    unit = unpacked(circuit.afferent) | unpacked(circuit.refinements) | unpacked(circuit.cortex)
    rate = unit["adaptation_rate"]
    left, right = unpacked(circuit.afferent.left), unpacked(circuit.afferent.right)
    eye = {name: np.array([left[name], right[name]]) for name in left}
    eye |= {name: planes[:, row, layout.slot[order]] for row, name in enumerate(_PLANES)}
    return Problem(
        unit=unit
        | {"block_rate": rate * (1 - rate * (BLOCK_STEPS - 1) / 2)}
        | {f"filter_{name}": each for name, each in unpacked(circuit.filters).items()},
        eye=eye | _pools(unit, eye),
        layers=[slice(start, end) for start, end in zip([0, *ends], ends, strict=False)],
        cell=np.repeat(np.tile(np.arange(n * n), N_LAYERS), layout.counts.transpose(1, 0, 2).ravel()),
        n_cells=n,
        signal=signals[:, :, :2].transpose(3, 0, 2, 1).copy(),
        size_stride=circuit.size_stride,
        blur=blur,
        scale=pools.scale.reshape(N_LAYERS, n_nodes, -1, CHANNELS)[:, :, :n_nodes]
        .transpose(0, 3, 1, 2)
        .copy(),
        filters=pools.filters[..., :CHANNELS].transpose(1, 0, 2).copy(),
        mean_unit={
            name: getattr(circuit.relays, name)[..., : n_nodes * CHANNELS : CHANNELS].copy()
            for name in _OF_MEAN_UNIT
        },
        layer={"direct": circuit.relays.direct, "rate": circuit.relays.rate},
        input_gain=circuit.relays.input_gain,
        tapped=tapped,
        tap={name: units[name][order][tapped] for name in ("exponent", "gain_hz", "refractory_ms")},
        contacts=contacts[:, tapped].astype(np.float32),
        baseline=np.float32(sums.offset(units)),
        steps_per_bin=clock.steps_per_bin,
        dt_ms=clock.dt_ms,
    )


def _pools(unit: dict[str, NDArray], eye: dict[str, NDArray]) -> dict[str, NDArray]:
    """Half of an eye's conductance, and a block's target for adaptation, from its two lagging sums."""
    own, other, untuned = eye["own_pool"], eye["seen"][::-1], 1 - unit["adaptation_tuning"]
    own_now, own_lagging = own * unit["pool_now"] * eye["seen"], own * unit["pool_lagging"]
    other_now, other_lagging = eye["other_now"] * other, eye["other_lagging"]

    def block_means(decay: NDArray) -> tuple[NDArray, NDArray]:
        """A lagging sum's mean over a block, as multiples of its first value and of its steady input."""
        powers = decay ** np.arange(BLOCK_STEPS, dtype=np.float32)[:, None]
        return powers.mean(axis=0), (powers.cumsum(axis=0) - powers).mean(axis=0)

    (own_kept, own_added), (other_kept, other_added) = map(
        block_means, (unit["pool_decay"], unit["lag_decay"])
    )
    own_target = own_now + own_lagging * own_added * eye["seen"]
    return {
        "steady": unit["rest"] + (own_now + other_now) / 2,
        "of_pooled": own_lagging / 2,
        "of_lagging": other_lagging / 2,
        "target": untuned * own_target + other_now + other_lagging * other_added * other,
        "target_of_pooled": untuned * own_lagging * own_kept,
        "target_of_lagging": other_lagging * other_kept,
    }
