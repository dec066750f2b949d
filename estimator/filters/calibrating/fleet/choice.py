"""When does the method for large fleets take over from the exact filter?

It gives up what downlinks and receivers tell of the links' errors. So it is used early only where they tell little.
"""

import math

import numpy as np

from estimator.filters.calibrating.model.samples import NEVER, SYSTEM_TIME
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow.prediction import groups_of
from estimator.filters.calibrating.slow.stage import Block
from estimator.support.errors import warn

WORTH_SAVING = 36  # linked satellites, below which the exact filter is as quick
MOST_EXACT = 150  # it then takes about a minute for a day
# Of the links. Until their gates are narrow, only the exact filter can find a step that passed one.
_SETTLING_TURNS = 16
_LOOPS_A_SATELLITE = 0.25  # the method calibrates links by the loops that they close. A full grid has one.
_LINK_OVER_REFERENCE = 0.5  # up to this ratio of their errors, the method costs under 3 %


def links_lead(model: Model, channels: np.ndarray) -> bool:
    """By the assumptions and by what has been measured so far, so that it cannot depend on how the data are cut."""
    assumed = model.assumed
    link_ns = (assumed.in_plane_systematic_ns + assumed.cross_plane_systematic_ns) / 2.0
    pass_ns = math.sqrt(assumed.pass_error_ns**2 + assumed.downlink_noise_ns**2 / (model.pass_s / 2.0))  # at 1 Hz
    receivers = np.any((channels["b"] == SYSTEM_TIME) & (channels["sampled"] != NEVER))
    receiver_ns = assumed.onboard_wander_ns if receivers else math.inf
    return link_ns <= _LINK_OVER_REFERENCE * min(pass_ns, receiver_ns)


def takes_over(model: Model, block: Block, exact_satellites: int | None) -> bool:
    """For the largest group that is linked at the block's end. It warns if that will cost accuracy."""
    if len(block.figures) <= (exact_satellites or WORTH_SAVING):
        return False
    channels = block.channels
    on = block.on
    group = groups_of(channels, on, len(block.figures))
    members = np.bincount(group)
    linked = int(members.max())
    links = np.sum(on & (channels["b"] != SYSTEM_TIME) & (group[channels["a"]] == members.argmax()))
    meshed = links - (linked - 1) >= _LOOPS_A_SATELLITE * linked
    harmless = links_lead(model, channels)
    intervals = channels["interval"][channels["interval"] > 0]
    settled = len(intervals) > 0 and block.start + block.span >= _SETTLING_TURNS * np.median(intervals)
    if linked <= (exact_satellites or (WORTH_SAVING if harmless and settled and meshed else MOST_EXACT)):
        return False
    if not harmless:
        warn(
            f"with {linked} satellites linked, `calibrating` uses its faster method, in which downlinks and receivers "
            "do not help to calibrate links. These links are poor beside them, so its error may be a quarter above the "
            "exact filter's. For the exact filter, raise the option exact_satellites."
        )
    return True
