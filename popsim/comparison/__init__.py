"""When does a pooled signal behave like the cells beneath it, and would an experiment tell?"""

from popsim.comparison.power import estimate_power
from popsim.comparison.side_by_side import compare

__all__ = ["compare", "estimate_power"]
