"""Two recurrent circuits that normalize: Heeger & Zemlianova (2020) above, Rubin et al. (2015) below."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.signal import find_peaks

from popsim.models.dynamic_normalization import DynamicNormalization
from popsim.models.ssn import Ring
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
BLUE, ORANGE, GREEN, VERMILION = PALETTE[:4]


def along(dim: str, values: ArrayLike) -> xr.DataArray:
    return xr.DataArray(values, {dim: values})


def draw_onsets(axes: Axes) -> None:
    rate = (
        DynamicNormalization()
        .simulate(along("drive", [0.1, 0.2, 0.4, 0.8]), duration_ms=600, step_ms=0.1)
        .rate
    )
    for course, colour in zip(rate, PALETTE, strict=False):
        label = f"drive {course.drive.item()}"
        peaks_ms = course.time.values[find_peaks(course, prominence=0.01)[0]]
        if peaks_ms.size:
            print(f"{label}: first peak {course.sel(time=peaks_ms[0]).item():.2f} at {peaks_ms[0]:.1f} ms")
        if course.drive == 0.8:
            label += f": {1000 / np.diff(peaks_ms[peaks_ms > 400]).mean():.0f} Hz (published 30 to 80)"
            print(label)
        axes.plot(course.time, course, color=colour, label=label)
    axes.set(xlabel="Time (ms)", ylabel="Rate (normalized)", xlim=(0, 200), ylim=(0, 2.9))
    axes.set_title("Stronger drive: earlier, larger peaks")


def draw_two_eyes(course_axes: Axes, settled_axes: Axes) -> None:
    # One unit for each eye, in a common pool. The slow modulator lets every drive settle.
    circuit = DynamicNormalization(np.ones((2, 2)), weight_left=[1, 0], weight_right=[0, 1], tau_u_ms=10)
    rate = circuit.simulate(0.2, xr.DataArray([0.3, 0], {"time": [400, 800]}), duration_ms=1200).rate
    course_axes.axvspan(400, 800, ymax=0.75, color="0.9", label="right eye driven")
    course_axes.plot(rate.time, rate[0], color=BLUE, label="left-eye unit")
    course_axes.plot(rate.time, rate[1], color=ORANGE, label="right-eye unit")
    course_axes.set(
        xlabel="Time (ms)", ylabel="Rate (normalized)", title="One eye suppresses the other", ylim=(0, 1.5)
    )

    fine, coarse = along("drive", np.geomspace(0.02, 1, 60)), along("drive", np.geomspace(0.02, 1, 8))
    for right, colour in ((0.0, BLUE), (0.2, ORANGE), (0.5, GREEN)):
        settled = circuit.simulate(coarse, right, duration_ms=3000, step_ms=100).rate.isel(unit=0, time=-1)
        settled_axes.semilogx(
            fine, fine**2 / (0.1**2 + fine**2 + right**2), color=colour, label=f"right eye {right}"
        )
        settled_axes.plot(coarse, settled, "o", color=colour)
    settled_axes.set(xlabel="Left eye's drive", ylabel="Left-eye unit's rate (normalized)")
    settled_axes.set_title("Circuit (dots) and normalization (lines)")


def draw_profiles(axes: Axes, ring: Ring, strengths: tuple[float, float], title: str) -> None:
    network, left, right = ring.network(), ring.grating(45, strengths[0]), ring.grating(135, strengths[1])
    alone_left, alone_right, both = (
        network.steady_state(*drives)[: ring.n_pairs] for drives in ((left, 0), (0, right), (left, right))
    )
    weights = network.summation_weights(left, right)
    found = f"weights {weights.left.item():.2f}, {weights.right.item():.2f}"
    print(f"strengths {strengths}: {found}")
    orientation = both.preferred_orientation_deg
    axes.plot(orientation, alone_left, color=BLUE, label=f"left eye, strength {strengths[0]}")
    axes.plot(orientation, alone_right, color=ORANGE, label=f"right eye, strength {strengths[1]}")
    axes.plot(orientation, both, "k", label=f"both: {found}")
    axes.set(
        xlabel="Preferred orientation (deg)", ylabel="Excitatory rate (spikes/s)", xticks=range(0, 181, 45)
    )
    axes.set(title=title, ylim=(0, 1.4 * alone_left.max().item()))


def draw_summation(axes: Axes, ring: Ring, n_strengths: int) -> None:
    strength = along("strength", np.geomspace(1, 80, n_strengths))
    weights = ring.network().summation_weights(ring.grating(45, strength), ring.grating(135, strength))
    axes.semilogx(strength, weights.left, "o-", color=VERMILION, label="equal orthogonal gratings")
    axes.axhline(1, color="k", linestyle=":", label="linear summation")
    axes.set(
        xlabel="Strength of each grating", ylabel="Summation weight", title="Supralinear, then sublinear"
    )


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    ring = Ring(36 if quick else 180)
    figure = new_figure(13, 7.5)
    panels = figure.subplots(2, 3).ravel()
    draw_onsets(panels[0])
    draw_two_eyes(panels[1], panels[2])
    draw_summation(panels[3], ring, 5 if quick else 14)
    draw_profiles(panels[4], ring, (40, 40), "Equal inputs add sublinearly")
    draw_profiles(panels[5], ring, (70, 10), "Unequal inputs: the winner takes all")
    for axes in panels:
        axes.legend(frameon=False, fontsize=9)
    print(f"Wrote {save_figure(figure, out / 'normalization_circuits.png')}")


if __name__ == "__main__":
    main()
