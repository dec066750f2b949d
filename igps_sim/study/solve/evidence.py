"""What is known of the judged error at one value of the key."""

from typing import Any, NamedTuple

import numpy as np

from estimator.support.arrays import Floats
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.exceedance import Pool, level_limits_ns, pooled_verdict
from igps_sim.streams import shared_generator
from igps_sim.study.statistics import CONFIDENCE

BOUND_TOLERANCE = 0.05  # to which refining its nodes holds a bound


class Evidence(NamedTuple):
    error_ns: float  # the size within which the required share of errors lies
    requirement_ns: float
    meets: bool
    by_trial_ns: Floats  # (trial,) each one's own
    limits_ns: tuple[float, float] | None  # the interval of `error_ns`


def from_trials(scenario: Scenario, records: list[dict[str, Any]], label: str) -> Evidence:
    """The errors of all trials, pooled. The largest error has no interval: it grows without limit with the trials."""
    share = scenario.requirement_share
    metrics = [each["filters"][label] for each in records]
    digests = [each["exceedances"][label][scenario.requirement_on] for each in records]
    by_trial_ns = np.array([each["judged_error_ns"] for each in metrics])
    pool = Pool()
    for digest in digests:
        pool.add(digest)
    limits_ns = None
    if len(records) > 1 and share < 1.0:
        generator = shared_generator(scenario.seed, 0, "solve")  # the same draws at every value
        limits_ns = level_limits_ns(digests, by_trial_ns, share, CONFIDENCE, generator)
    meets = pooled_verdict(float(np.mean([each["share_within_requirement"] for each in metrics])), share)
    return Evidence(pool.level(share)["ns"], scenario.requirement_ns, meets, by_trial_ns, limits_ns)


def from_bound(scenario: Scenario, level_ns: float) -> Evidence:
    limits_ns = (level_ns * (1.0 - BOUND_TOLERANCE), level_ns * (1.0 + BOUND_TOLERANCE))
    meets = level_ns <= scenario.requirement_ns
    return Evidence(level_ns, scenario.requirement_ns, meets, np.array([level_ns]), limits_ns)
