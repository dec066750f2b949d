"""The values that a search may try. Each has a fixed place, under which its trials are stored on any path."""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np

from estimator.support.errors import InputError, InputWarning
from igps_sim.geometry.layout import fleet_of
from igps_sim.preflight.checks import check_scenario
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.keys import with_values
from igps_sim.scenario.schema import Scenario

_SURVEYED = 5  # values tried first, to see the shape of the error
_PLACES = 2**20  # in the range of a real key
_TOLERANCE = 0.01  # of a real value, or of the range if that is smaller
_LOG_RATIO = 8.0  # a range that spans more is divided by its logarithm


@dataclass(frozen=True)
class Real:
    low: float
    high: float

    def value(self, place: int) -> float:
        if place in (0, _PLACES):
            return self.high if place else self.low
        exact = _along(self.low, self.high, place / _PLACES)
        narrowness = max(abs(self.low), abs(self.high)) / (self.high - self.low)
        return float(f"{exact:.{4 + int(math.log10(max(narrowness, 1.0)))}g}")  # so that files show what was used

    def survey(self) -> list[int]:
        return list(range(0, _PLACES + 1, _PLACES // (_SURVEYED - 1)))

    def between(self, below: int, above: int) -> int | None:
        """None if the two are as close as the answer needs."""
        lower = self.value(below)
        upper = self.value(above)
        is_close = upper - lower <= _TOLERANCE * min(max(abs(lower), abs(upper)), self.high - self.low)
        return None if is_close or above - below < 2 else (below + above) // 2

    def most_tried(self) -> int:
        return _SURVEYED + round(math.log2(_PLACES / (_SURVEYED - 1)))

    def snapped(self, value: float, downwards: bool) -> float:
        return value


@dataclass(frozen=True)
class Multiples:
    """Of a grain. The place is the multiple."""

    first: int
    last: int
    grain: float

    def value(self, place: int) -> float:
        return place * self.grain if isinstance(self.grain, int) else round(place * self.grain, 6)

    def survey(self) -> list[int]:
        return sorted({round(_along(self.first, self.last, share)) for share in np.linspace(0.0, 1.0, _SURVEYED)})

    def between(self, below: int, above: int) -> int | None:
        return None if above - below < 2 else round(_along(below, above, 0.5))

    def most_tried(self) -> int:
        """A search is longest if it always goes on in the wider part."""
        places = self.survey()
        count = len(places)
        while True:
            below, above = max(itertools.pairwise(places), key=lambda pair: pair[1] - pair[0])
            if (middle := self.between(below, above)) is None:
                return count
            places = [below, middle, above]
            count += 1

    def snapped(self, value: float, downwards: bool) -> float:
        place = value / self.grain
        return self.value(math.floor(place + 1e-3) if downwards else math.ceil(place - 1e-3))


Candidates = Real | Multiples


def _along(low: float, high: float, share: float) -> float:
    if low > 0.0 and high >= _LOG_RATIO * low:
        return float(low * (high / low) ** share)
    return float(low + (high - low) * share)


def candidates_of(base: Scenario, key: str, low: float, high: float, inputs: Inputs) -> Candidates:
    grain = _grain(base, key, low, high, inputs)
    if grain is None:
        return Real(low, high)
    found = Multiples(math.ceil(low / grain - 1e-6), math.floor(high / grain + 1e-6), grain)
    if found.first >= found.last:
        raise InputError(
            f"study.solve: {key} moves in steps of {grain:g}, and this range holds fewer than two of them."
        )
    return found


def _grain(base: Scenario, key: str, low: float, high: float, inputs: Inputs) -> float | None:
    """The least change that the simulator can make in this key, if it has one."""
    if key in ("users.correction_age_s", "crosslinks.interval_s"):
        return base.step_s
    if key == "onboard_gnss.share" or key.startswith("clocks.mix."):
        return 1.0 / len(fleet_of(base, inputs).orbits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            check_scenario(with_values(base, {key: low + min(high - low, 1.0) / math.pi}, ""), inputs)
        except InputError:
            # A key that is wrong in any other way is refused again, with its cause, at the first value tried.
            return 1 if math.ceil(low) < math.floor(high) else _refused(base, key, low)
    return None


def _refused(base: Scenario, key: str, low: float) -> int:
    """For a range too narrow to be of whole numbers: the key's own fault, if it has one, says more."""
    with_values(base, {key: low}, "study.solve")
    return 1
