"""Order statistics for kernels. NumPy's take seconds to compile, and branch where these do not.

Each needs at least one value.
"""

from estimator.support.arrays import Floats
from estimator.support.compiled import in_place


@in_place
def upper_median(values: Floats) -> float:
    """It reorders them."""
    return _ranked(values, len(values) // 2)


@in_place
def median(values: Floats) -> float:
    """It reorders them."""
    return (upper_median(values) + _ranked(values, (len(values) - 1) // 2)) / 2.0


@in_place
def _ranked(values: Floats, rank: int) -> float:
    """The one that sorting would put at this place, by Hoare's selection with Lomuto's partition."""
    low = 0
    high = len(values)
    while True:
        pivot = values[rank]
        own = values[low:high]
        below = 0
        for index, value in enumerate(own):
            own[index] = own[below]
            own[below] = value
            below += value < pivot
        if not below:  # it is the least, so its equals go first
            for index, value in enumerate(own):
                own[index] = own[below]
                own[below] = value
                below += not value > pivot
            if rank < low + below:
                return pivot
        if rank < low + below:
            high = low + below
        else:
            low += below
