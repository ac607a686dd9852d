"""One simulation as plain per-unit arrays, with popsim's set-up already done for the peers."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from popsim.engine.coefficients import make_circuit
from popsim.engine.kernels.packets import CHANNELS, DIRECTED, N_LAYERS, SINGLE_ROWS, Inputs
from popsim.engine.layout import Layout, make_layout
from popsim.engine.options import Clock
from popsim.engine.pools import make_pools
from popsim.engine.run import scenes_of
from popsim.engine.schedule import all_at_once
from popsim.engine.sight.bank import WeightBank
from popsim.population.dataset import Units, read_units
from popsim.simulation.plan import make_plan
from popsim.simulation.spec import Spec
from popsim.stimuli.components import EYES, Condition

_PLANES = ("real_along", "real_across", "imaginary_along", "imaginary_across", "pool")
_OF_MEAN_UNIT = ("floor", "pool_weight", "surround_weight", "modulator_steps", "afferent_weight")


@dataclass(frozen=True)
class Problem:
    """Units are sorted by layer and then by grid cell. Arrays with two rows are (left, right)."""

    unit: dict[str, NDArray]  # the kernels' coefficients
    eye: dict[str, NDArray]
    layers: list[slice]
    cell: NDArray  # row * n_cells + column
    n_cells: int
    signal: NDArray  # (step, layer, 3, eye)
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
    (scene,), bank = scenes_of([condition], units), WeightBank(units, layout, clock.dt_ms)
    bank.hold(all_at_once([scene]).views)
    edges_ms = clock.time_ms(np.arange(-1, n_steps + 1)) - units.shared["latency_ms"][:, None]
    return scene.inputs([(term, piece) for term in scene.terms for piece in term.pieces()], edges_ms, bank)


def make_problem(population: xr.Dataset, spec: Spec) -> Problem:
    """`spec` has one condition, with one component in each eye, and records "mua".

    The peers leave out what the macaque does not use: saturating suppression, binocular adaptation and the
    modulator's feedback.
    """
    units = read_units(population)
    plan = make_plan(spec, units)
    layout, clock, (condition,) = make_layout(units, plan.n_cells), plan.clock, plan.conditions
    circuit, pools = make_circuit(units, layout, clock.dt_ms, True), make_pools(units, layout, clock.dt_ms)
    inputs = whole_inputs(units, layout, clock, condition, clock.end_step)
    planes = inputs.weights[inputs.planes].reshape(len(EYES), SINGLE_ROWS, -1)
    signals = inputs.signals.reshape(N_LAYERS, len(EYES), SINGLE_ROWS, -1)[:, :, [0, 1, 4], : clock.end_step]
    if inputs.mixing == DIRECTED:  # the peers are spared the pool's root in every step
        planes[:, 4], signals[:, :, 2] = np.sqrt(planes[:, 4].clip(0)), np.sqrt(signals[:, :, 2])

    order = np.lexsort((layout.slot, units.layer))
    ends = np.cumsum(np.bincount(units.layer)).tolist()

    def unpacked(*packets: NDArray) -> dict[str, NDArray]:
        names = (name for name in packets[0].dtype.names if name not in EYES)
        return {
            name: np.squeeze([each[name].ravel()[layout.slot[order]] for each in packets]) for name in names
        }

    n, n_nodes = layout.n_cells, layout.n_cells + 1
    blur = np.zeros((N_LAYERS, CHANNELS, n_nodes, n), np.float32)
    for layer, radius in enumerate(pools.radius):
        tap = np.arange(n) - np.arange(n_nodes)[:, None] + radius
        taps = pools.taps[layer, :, :CHANNELS].T.take(tap, axis=1, mode="clip")
        blur[layer] = np.where((tap >= 0) & (tap < 2 * radius), taps, 0)
        for side, cell in enumerate((0, -1)):  # on the default grid, one cell stands for what lies beyond
            blur[layer, :, :, cell] += pools.beyond_y[layer, side, :n_nodes, :CHANNELS].T

    sums = plan.instruments[0].sums
    contacts = sparse.csr_array((sums.weight, (sums.output, sums.unit)), (sums.n_outputs, len(units)))[
        :, order
    ]
    tapped = np.unique(contacts.indices)
    more, wiring = unpacked(circuit.refinements), unpacked(*(circuit.afferent[eye] for eye in EYES))
    wiring["by_drive"] = np.array([more.pop(f"{eye}_by_drive") for eye in EYES])
    wiring["less_pool"] = wiring["own_pool"] * more["adaptation_tuning"]
    return Problem(
        unit=unpacked(circuit.afferent)
        | {f"filter_{name}": each for name, each in unpacked(circuit.filters).items()}
        | more
        | {name: each[layout.slot[order]] for name, each in circuit.cortex._asdict().items()},
        eye=wiring | {name: planes[:, row, layout.slot[order]] for row, name in enumerate(_PLANES)},
        layers=[slice(start, end) for start, end in zip([0, *ends], ends, strict=False)],
        cell=np.repeat(np.tile(np.arange(n * n), N_LAYERS), layout.counts.transpose(1, 0, 2).ravel()),
        n_cells=n,
        signal=signals.transpose(3, 0, 2, 1).copy(),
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
