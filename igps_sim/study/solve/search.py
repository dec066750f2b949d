"""A survey of the range, bisection where the verdict changes, and what the values tried then show."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from estimator.support.arrays import Floats
from igps_sim.study.solve.candidates import Candidates
from igps_sim.study.solve.evidence import Evidence
from igps_sim.study.statistics import CONFIDENCE

_NOTABLE = 0.03  # a smaller change of the error is no turn

Tried = dict[int, Evidence]  # by place


def search(candidates: Candidates, try_places: Callable[[list[int]], Tried]) -> Tried:
    """In rising order. It stops early if `try_places` leaves out a place, as it does where a trial fails."""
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
    """For summary.json. `is_whole` is false if the search was cut short, and then no value is given."""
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


def _described(value: float, evidence: Evidence) -> dict[str, Any]:
    return {
        "value": value,
        "error_ns": evidence.error_ns,
        "interval": evidence.limits_ns and list(evidence.limits_ns),
        "requirement_ns": evidence.requirement_ns,
        "meets": evidence.meets,
    }


def _interval(candidates: Candidates, tried: Tried, crossing: tuple[int, int]) -> list[float] | None:
    """From where each limit of the error crosses the requirement. It reaches an end of the range if one does not."""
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


def _turns(in_order: list[Evidence]) -> bool:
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
