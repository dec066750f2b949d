"""How long the requirement holds once the reference is lost."""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats
from igps_sim.geometry.availability import longest_loss


class Holdover(NamedTuple):
    hours: float
    to_the_end: bool  # of the loss, or of the run. It might then have held for longer.
    error_at_end_ns: float | None  # the largest at the last epoch of the loss


def holdover(error_ns: Floats, lost: Flags, step_s: float, requirement_ns: float) -> Holdover | None:
    """In the longest loss, until any error passes the requirement.

    `error_ns` is (epoch, satellite or receiver), and NaN, which passes nothing, before a receiver is switched on.
    """
    loss = longest_loss(lost)
    if loss is None:
        return None
    sizes_ns = np.abs(error_ns[loss])
    at_end_ns = float(sizes_ns[-1].max()) if np.isfinite(sizes_ns[-1]).all() else None
    beyond = (sizes_ns > requirement_ns).any(axis=1)
    if beyond.any():
        return Holdover(int(beyond.argmax()) * step_s / 3600.0, False, at_end_ns)
    end = min(loss.stop, len(lost) - 1)  # the run ends at its last epoch, and not a step after it
    return Holdover((end - loss.start) * step_s / 3600.0, True, at_end_ns)
