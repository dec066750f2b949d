"""The interface of a filter, and the estimates that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from estimator.assumptions import Assumptions
from estimator.observations import Observations
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, brief_repr

UNTIED_NS = limits.MEASUREMENT_NS  # the σ of a clock that no measurement connects to system time
PARTS = ("clock", "transmitter", "link", "station", "receiver")
ALL = "all"  # as the name in an alert, it means every component of that kind


class Step(NamedTuple):
    """A clock adjustment that a filter has detected."""

    epoch: int  # the first epoch after it
    satellite: int  # index into Observations.satellites
    size_ns: float


class Alert(NamedTuple):
    """A component that a filter considers to have failed. An adjustment is expected, so it is a `Step` instead."""

    epoch: int  # the epoch at which the alert was raised
    part: str  # one of PARTS
    name: str  # an SV, a station, "A-B" for a link, or ALL
    size_ns: float  # the component's error then, with the sign of its own measurement or clock
    ramp_ns_per_hour: float = 0.0
    certain: bool = True  # false for each of several candidates that the data cannot yet separate


@dataclass(frozen=True)
class Estimates:
    """The signal time of each satellite (B_sat + ε_sat) at each epoch. Only `bias_ns` and `sigma_ns` are required."""

    bias_ns: Floats  # (epoch, satellite)
    sigma_ns: Floats  # (epoch, satellite)
    steps: Sequence[Step] = ()
    rate_ns_per_s: Floats | None = None  # (epoch, satellite)
    nis: Floats | None = None  # (epoch,) mean normalised innovation squared; NaN without an update
    station_bias_ns: Floats | None = None  # (station,) at the last epoch, as are the next three
    station_sigma_ns: Floats | None = None  # (station,)
    satellite_offset_ns: Floats | None = None  # (satellite,) L-band minus crosslink time
    clock_noise_factor: Floats | None = None  # (satellite,) estimated ADEV divided by assumed ADEV
    alerts: Sequence[Alert] = ()
    usable: Flags | None = None  # (epoch, satellite) false while the time should not be used; None if all are usable
    group_sigma_ns: Floats | None = None  # (epoch, satellite) σ relative to the mean of the linked clocks
    assumptions: Assumptions | None = None  # the parameters as the filter had estimated them by the end
    protection_ns: Floats | None = None  # (epoch, satellite) a bound on the error, for `Assumptions.integrity`

    __repr__ = brief_repr


class Filter(Protocol):
    """Any class with an `estimate` method. Its constructor receives a scenario's `options` as keyword arguments."""

    def estimate(self, observations: Observations) -> Estimates: ...
