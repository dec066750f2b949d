"""The search for the value of one key at which the requirement is just met."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from estimator.support.arrays import Floats
from estimator.support.errors import InputError, InputWarning
from igps_sim.geometry.layout import fleet_of
from igps_sim.preflight import check_scenario
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import with_values
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.errors import PooledExceedance, level_limits_ns, pooled_verdict
from igps_sim.streams import shared_generator
from igps_sim.study.statistics import CONFIDENCE

# --- The values that a search may try. Each has a fixed index, its place, under which its trials are stored.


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
        """The midpoint of two places, or None if their values are already within the tolerance."""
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
    """Candidates that are whole multiples of a step, the `grain`. The place of a candidate is its multiple."""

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
        """The most values that a search can try. It is longest if it always continues in the wider interval."""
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
            f"study.solve: {key} moves in steps of {grain:g}, so this range holds fewer than two of its possible "
            "values. Widen the range."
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
    """Raises the key's own error if it has one, which says more than that the range holds too few whole numbers."""
    with_values(base, {key: low}, "study.solve")
    return 1


# --- What is known of the judged error at one value of the key.


BOUND_TOLERANCE = 0.05  # the relative accuracy to which a covariance bound is refined


class Evaluation(NamedTuple):
    error_ns: float  # the size within which the required share of errors lies
    requirement_ns: float
    meets: bool
    by_trial_ns: Floats  # (trial,) each one's own
    limits_ns: tuple[float, float] | None  # the interval of `error_ns`


def from_trials(scenario: Scenario, records: list[dict[str, Any]], label: str) -> Evaluation:
    """Pools the errors of all trials. The largest error has no interval, because it grows with the number of trials."""
    share = scenario.requirement_share
    metrics = [each["filters"][label] for each in records]
    digests = [each["exceedances"][label][scenario.requirement_on] for each in records]
    by_trial_ns = np.array([each["judged_error_ns"] for each in metrics])
    pool = PooledExceedance()
    for digest in digests:
        pool.add(digest)
    limits_ns = None
    if len(records) > 1 and share < 1.0:
        generator = shared_generator(scenario.seed, 0, "solve")  # the same draws at every value
        limits_ns = level_limits_ns(digests, by_trial_ns, share, CONFIDENCE, generator)
    meets = pooled_verdict(float(np.mean([each["share_within_requirement"] for each in metrics])), share)
    return Evaluation(pool.level(share)["ns"], scenario.requirement_ns, meets, by_trial_ns, limits_ns)


def from_bound(scenario: Scenario, level_ns: float) -> Evaluation:
    limits_ns = (level_ns * (1.0 - BOUND_TOLERANCE), level_ns * (1.0 + BOUND_TOLERANCE))
    meets = level_ns <= scenario.requirement_ns
    return Evaluation(level_ns, scenario.requirement_ns, meets, np.array([level_ns]), limits_ns)


# --- A survey of the range, bisection where the verdict changes, and what the values tried then show.


_NOTABLE = 0.03  # a smaller relative change of the error does not count as a rise or a fall

Tried = dict[int, Evaluation]  # by place


def search(candidates: Candidates, try_places: Callable[[list[int]], Tried]) -> Tried:
    """Returns the evaluations in rising order. It stops early if `try_places` omits a place because a trial failed."""
    wanted = candidates.survey()
    tried: Tried = {}
    while wanted:
        tried = dict(sorted((tried | try_places(wanted)).items()))
        crossings = _crossings(tried) if tried.keys() >= set(wanted) else []
        middle = candidates.between(*crossings[0]) if crossings else None
        wanted = [] if middle is None else [middle]
    return tried


def _crossings(tried: Tried) -> list[tuple[int, int]]:
    return [(below, above) for below, above in itertools.pairwise(tried) if tried[below].meets != tried[above].meets]


def solution_of(candidates: Candidates, tried: Tried, is_whole: bool) -> dict[str, Any]:
    """The solution for summary.json. If the search was cut short, `is_whole` is false and no value is given."""
    crossings = _crossings(tried)
    found: dict[str, Any] = {"value": None, "interval": None, "met": None}
    if not is_whole:
        outcome = "failed"
    elif not crossings:
        outcome = "always_met" if all(each.meets for each in tried.values()) else "never_met"
    else:
        outcome = "found"
        below, above = crossings[0]
        met_below = tried[below].meets
        value = candidates.value(below if met_below else above)
        ends = _interval(candidates, tried, crossings[0])
        found = {"value": value, "interval": ends and [min(*ends, value), max(*ends, value)]}
        found["met"] = "below" if met_below else "above"
    return found | {
        "outcome": outcome,
        "monotonic": len(crossings) < 2 and not _turns(list(tried.values())),
        "tried": [_described(candidates.value(place), each) for place, each in tried.items()],
    }


def _described(value: float, evidence: Evaluation) -> dict[str, Any]:
    return {
        "value": value,
        "error_ns": evidence.error_ns,
        "interval": evidence.limits_ns and list(evidence.limits_ns),
        "requirement_ns": evidence.requirement_ns,
        "meets": evidence.meets,
    }


def _interval(candidates: Candidates, tried: Tried, crossing: tuple[int, int]) -> list[float] | None:
    """The values at which the error's confidence limits cross the requirement, or else the ends of the range."""
    one = tried[crossing[0]]
    if any(each.limits_ns is None for each in tried.values()):
        return None
    order = list(tried)[:: 1 if one.meets else -1]  # from the side that meets it
    start = order.index(crossing[0] if one.meets else crossing[1])
    values = np.array([candidates.value(place) for place in order], float)
    ratios = np.column_stack([np.array(tried[place].limits_ns) / tried[place].requirement_ns for place in order])
    return sorted(candidates.snapped(_crossing(values, each, start), one.meets) for each in ratios)


def _crossing(values: Floats, ratios: Floats, start: int) -> float:
    """Where the error over the requirement rises through 1, nearest to `start`. Between values it is a power law."""
    last_met = start
    while last_met >= 0 and ratios[last_met] > 1.0:
        last_met -= 1
    while 0 <= last_met < len(values) - 1 and ratios[last_met + 1] <= 1.0:
        last_met += 1
    if last_met in (-1, len(values) - 1):
        return float(values[max(last_met, 0)])
    pair = slice(last_met, last_met + 2)
    if min(*values[pair], *ratios[pair]) <= 0.0:
        return float(np.interp(1.0, ratios[pair], values[pair]))
    return float(np.exp(np.interp(0.0, np.log(ratios[pair]), np.log(values[pair]))))


def _turns(in_order: list[Evaluation]) -> bool:
    """Whether the error both rises and falls, by paired t tests with Bonferroni's allowance for their number."""
    pairs = list(itertools.combinations([each.by_trial_ns / each.requirement_ns for each in in_order], 2))
    signs = set()
    for earlier, later in pairs:
        change = later - earlier
        count = len(change)
        chance = 0.0
        if count > 1:
            t = stdtrit(count - 1, 1.0 - (1.0 - CONFIDENCE) / 2.0 / len(pairs))
            chance = t * change.std(ddof=1) / np.sqrt(count)
        if abs(change.mean()) > max(chance, _NOTABLE * earlier.mean()):
            signs.add(np.sign(change.mean()))
    return len(signs) > 1
