"""Noise adaptation, by one rule for every variance: variance component estimation (Förstner, 1979).

Let a variance θ contribute S_θ to the covariance S of the innovations ν, and let α = S⁻¹ν. If θ is right, then
q = αᵀ S_θ α has the mean t = tr(S⁻¹ S_θ). So θ is multiplied by (w + q) / (w + t), where w is the weight of what has
been learnt so far. The filter goes on using the assumed value until the estimate differs from it significantly.
"""

from typing import Any

import numpy as np

from estimator.filters.calibrating.layout import Layout
from estimator.filters.calibrating.model import CLOCK_STATES, RESOLUTION_NS, Pool, Process
from estimator.filters.calibrating.normal_points import SharedNoise
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

ESTIMATE = np.dtype([("ratio", "f8"), ("weight", "f8")])  # of a variance to its assumed value
# The white noise of one kind of channel, or of one station in one band of elevation.
LEVEL = np.dtype([*ESTIMATE.descr, *((name, "f8") for name in ("assumed_ns2", "variance_ns2", "found", "expected"))])

# Weights are counted in independent innovations. An estimate with the weight w has the relative variance 2 / w.
PRIOR_WEIGHT = 4.0  # of an assumption, which is so taken to be right within a factor of two
MAX_WEIGHT = 100.0  # the largest weight, so that a variance can follow a change
SIGNIFICANCE_SIGMAS = 2.0  # σ of an estimate, within which the assumption stands
LOWERING_MARGIN = 3.0  # a variance is lowered only by what exceeds this factor, as one that is too low does more harm
LARGEST_SQUARE = 25.0  # one innovation counts for no more than 5σ
# A sample's innovation is counted before it has been tested, so it is clipped hard. The estimate of white noise then
# survives a third of outliers. The second number is E[min(z², 2)] for a normal z.
CLIPPED_SQUARE, CLIPPED_MEAN = 2.0, 0.7422
# Innovations show how rough a slow error is, and not how large. A smooth one would be found too small.
_MIN_FACTORS = np.isin(np.arange(max(Pool) + 1), [Process.LINK, Process.RECEIVER, Process.STATION]).astype(float)
# Noise from before a block reaches its innovations through P, so the block's own fraction t understates the effect.
# Both q and t are scaled so that t becomes t to the power 1 − this. With 0, a noisy clock takes twice as long to find.
_CARRY_OVER_EXPONENT = 0.4
_RATIO_LIMITS = 1e-12, 1e30  # far beyond any real case; they keep the arithmetic finite


@in_place
def factor_of(ratio: Any, weight: Any) -> Any:
    """What the assumed variance is multiplied by. It takes numbers or arrays."""
    threshold = SIGNIFICANCE_SIGMAS * np.sqrt(2.0 / (PRIOR_WEIGHT + weight))
    up, down = np.maximum(np.log(ratio), threshold), np.maximum(-np.log(ratio * LOWERING_MARGIN), threshold)
    # The non-negative garrote: no change within the doubt, and nearly the whole estimate far beyond it.
    return np.exp((up - threshold**2 / up) * (up > threshold) - (down - threshold**2 / down) * (down > threshold))


@in_place
def adapt(estimate: np.void, found: float, expected: float, information: float) -> None:
    """Takes q, t and the Fisher information of ln θ, as a weight. They are relative to the variance in use."""
    weight = PRIOR_WEIGHT + estimate["weight"]
    # Innovations far below their σ show that the estimate has not converged, and so must not slow it down.
    information *= min(4.0 * found / expected, 1.0) if expected else 0.0
    in_use = factor_of(estimate["ratio"], estimate["weight"]) / estimate["ratio"]
    change = (weight + found) / (weight + expected) * in_use ** (information / (weight + expected))
    estimate["ratio"] = min(max(estimate["ratio"] * change, _RATIO_LIMITS[0]), _RATIO_LIMITS[1])
    estimate["weight"] = min(estimate["weight"] + information, MAX_WEIGHT)


@in_place
def adapt_level(level: np.void) -> None:
    """From the sums that one epoch's samples have left in it."""
    adapt(level, level["found"], level["expected"], level["expected"] / 2.0)  # clipping loses half the information
    variance_ns2 = level["assumed_ns2"] * factor_of(level["ratio"], level["weight"])
    level["variance_ns2"] = max(variance_ns2, RESOLUTION_NS**2)
    level["found"] = level["expected"] = 0.0


def new_levels(assumed_ns: Floats) -> np.ndarray:
    levels = np.zeros(len(assumed_ns), LEVEL)
    levels["ratio"] = 1.0
    levels["assumed_ns2"] = levels["variance_ns2"] = np.maximum(assumed_ns, RESOLUTION_NS) ** 2
    return levels


class StateNoise:
    """The variances of states. Each is its assumed value, times its pool's factor, times a factor of its own."""

    def __init__(self, layout: Layout) -> None:
        self.pools = np.zeros(max(Pool) + 1, ESTIMATE)
        self.pools["ratio"] = 1.0
        self._layout = layout

    def pool_factors(self) -> Floats:
        return np.maximum(factor_of(self.pools["ratio"], self.pools["weight"]), _MIN_FACTORS)

    def densities(self) -> Floats:
        """(state,) of each state's process."""
        states = self._layout.states
        factors = self.pool_factors()[states["pool"]] * factor_of(states["ratio"], states["weight"])
        return states["density"] * np.maximum(factors, _MIN_FACTORS[states["pool"]])

    def priors(self) -> Floats:
        """(state,) the variance of each that no update has measured, and zero for the others."""
        states = self._layout.states
        pool = np.where(states["pool"] < CLOCK_STATES, Pool.NONE, states["pool"])  # a clock's priors are not noises
        return np.where(
            states["measured"] | np.isinf(states["prior"]), 0.0, states["prior"] * self.pool_factors()[pool]
        )

    def adapt_processes(self, shared: SharedNoise, weight: Floats, solved: Floats) -> None:
        """From one update, with `weight` S⁻¹ and `solved` α."""
        twice_ns2 = shared.value_ns2 * (1.0 + (shared.row != shared.column))
        count = len(self._layout.states)
        found = np.bincount(shared.state, twice_ns2 * solved[shared.row] * solved[shared.column], count)
        expected = np.bincount(shared.state, twice_ns2 * weight[shared.row, shared.column], count)
        seen = np.flatnonzero(expected > 0.0)
        scale = np.minimum(expected[seen], 1.0) ** -_CARRY_OVER_EXPONENT
        self._adapt(seen, scale * found[seen], scale * expected[seen], True)

    def adapt_constants(self, states: Ints, mean: Floats, variance: Floats, constraints: int) -> None:
        """From the final estimates (track, state) of constants of one pool, for which q = Σ x̂²/θ and t = Σ (1 − P/θ).

        Each of the `constraints` that the filter has itself put on them takes one off t, as it is no observation.
        """
        own = self._layout.states[states]
        prior = np.maximum(own["prior"] * self.pool_factors()[own["pool"]], RESOLUTION_NS**4)
        expected = np.sum(1.0 - variance / prior, axis=1) - constraints
        seen = np.flatnonzero(expected > 0.0)
        self._adapt(states[seen, 0], np.sum(mean**2 / prior, axis=1)[seen], expected[seen], False)

    def adapt_to_step(self, states: Ints) -> None:
        """Counts a fault that the test has taken out of the innovations as the largest innovation that counts."""
        self._adapt(states, np.full(len(states), LARGEST_SQUARE), np.ones(len(states)), True)

    def _adapt(self, states: Ints, found: Floats, expected: Floats, each_too: bool) -> None:
        found = np.clip(found, 0.0, LARGEST_SQUARE * expected)
        table = self._layout.states
        _adapt_each(table, states, found, expected, each_too, self.pools, np.zeros((len(self.pools), 3)))
        self.pools["ratio"] = np.maximum(self.pools["ratio"], _MIN_FACTORS)
        floors = _MIN_FACTORS[table["pool"][states]] / self.pool_factors()[table["pool"][states]]
        table["ratio"][states] = np.maximum(table["ratio"][states], floors)

    def inflate_to(self, states: Ints, densities: Floats) -> None:
        """For a component that is far noisier than the filter had it. Its estimate starts afresh from there."""
        table = self._layout.states
        factor = np.maximum(densities, self.densities()[states]) / table["density"][states]
        table["ratio"][states] = factor / self.pool_factors()[table["pool"][states]]
        table["weight"][states] = 0.0


@in_place_kernel
def _adapt_each(
    states: np.ndarray, seen: Ints, found: Floats, expected: Floats, each_too: bool, pools: np.ndarray, sums: Floats
) -> None:
    """A state that has a factor of its own says nothing of its pool."""
    for i in range(len(seen)):
        own = states[seen[i]]
        information = expected[i] * min(expected[i], 1.0)
        if factor_of(own["ratio"], own["weight"]) == 1.0:
            sums[own["pool"], 0] += found[i]
            sums[own["pool"], 1] += expected[i]
            sums[own["pool"], 2] += information
        if each_too:
            adapt(own, found[i], expected[i], information)
    for pool in range(len(pools)):
        adapt(pools[pool], sums[pool, 0], sums[pool, 1], sums[pool, 2])
