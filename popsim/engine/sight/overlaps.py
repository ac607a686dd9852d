"""The squared pool of gratings that have no spatial frequency of their own."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from popsim.engine.kernels.packets import POOL
from popsim.engine.sight.products import Factor, Product
from popsim.engine.sight.terms import View

if TYPE_CHECKING:
    from popsim.engine.sight.viewers import Viewers


def envelope_product(view: View) -> list[Product]:
    return [tuple(Factor(pattern.envelope) for pattern in view.patterns)]


@dataclass(frozen=True)
class Overlap(View):
    """The mean, under each unit's pool, of the product of two envelopes."""

    targets, squares = (POOL,), True

    def coherence(self, viewers: "Viewers") -> NDArray | float:
        return 1.0

    @classmethod
    def fill(cls, views: list["Overlap"], viewers: "Viewers") -> None:
        def planes(view: Overlap, mean: NDArray) -> list[NDArray]:
            return [mean * view.coherence(viewers) * viewers.units[f"eye_gain_{view.eye}"] ** 2]

        viewers.fill_from_means(views, viewers.pools, envelope_product, planes)
