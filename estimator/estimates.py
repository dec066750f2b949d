"""What a filter is, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from estimator.assumptions import Assumptions
from estimator.observations import Observations
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, brief_repr

UNTIED_NS = limits.MEASUREMENT_NS  # the σ of a clock that nothing has tied to system time: it may be anywhere
PARTS = ("clock", "transmitter", "link", "station", "receiver")
ALL = "all"  # as the name of a part: every one of its kind


class Step(NamedTuple):
    """A clock adjustment that a filter believes it saw."""

    epoch: int  # the first epoch after it
    satellite: int  # index into Observations.satellites
    size_ns: float


class Alert(NamedTuple):
    """A part that a filter holds to have failed. Adjustments are expected, and so are steps and not alerts."""

    epoch: int  # at which it was raised
    part: str  # one of PARTS
    name: str  # an SV, a station, "A-B" for a link, or ALL
    size_ns: float  # the error that the part had then, with the sign of its own measurement or clock
    ramp_ns_per_hour: float = 0.0
    certain: bool = True  # false for each of several suspects that the data cannot yet tell apart


@dataclass(frozen=True)
class Estimates:
    """Signal time of each satellite (B_sat + ε_sat) at each epoch. Only the first two are required."""

    bias_ns: Floats  # (epoch, satellite)
    sigma_ns: Floats  # (epoch, satellite)
    steps: Sequence[Step] = ()
    rate_ns_per_s: Floats | None = None  # (epoch, satellite)
    nis: Floats | None = None  # (epoch,) mean normalised innovation squared; NaN without an update
    station_bias_ns: Floats | None = None  # (station,) at the end, as are the rest
    station_sigma_ns: Floats | None = None  # (station,)
    satellite_offset_ns: Floats | None = None  # (satellite,) L-band minus crosslink time
    clock_noise_factor: Floats | None = None  # (satellite,) ADEV found, over the one assumed
    alerts: Sequence[Alert] = ()
    usable: Flags | None = None  # (epoch, satellite) false while its time is in doubt; without it, all are usable
    group_sigma_ns: Floats | None = None  # (epoch, satellite) against the mean of the clocks that it is linked to
    assumptions: Assumptions | None = None  # those that the filter had come to by the end
    protection_ns: Floats | None = None  # (epoch, satellite) a bound on the error, for `Assumptions.integrity`

    __repr__ = brief_repr


class Filter(Protocol):
    """Any class with this method. A scenario's `options` go to its constructor as keywords."""

    def estimate(self, observations: Observations) -> Estimates: ...
