"""Adaptive estimation of the noise variances, by variance component estimation (Förstner, 1979).

Let a variance θ contribute S_θ to the covariance S of the innovations ν, and let α = S⁻¹ν. If θ is right, then q = αᵀ
S_θ α has the mean t = tr(S⁻¹ S_θ). The estimate of θ is therefore multiplied by (w + q) / (w + t), where w is the
weight of the estimate so far. In the code, q is `found` and t is `expected`. The filter keeps using the assumed
variance until the estimate differs from it significantly.

Weights are counted in independent innovations, so an estimate with the weight w has the relative variance 2 / w.
The prior of the links' errors has a rule of its own, in `StateNoise.raise_link_prior`.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri

from estimator.filters.calibrating.hypotheses import NEGLIGIBLE_PROBABILITY, WIDENING_SIGMAS
from estimator.filters.calibrating.layout import Layout
from estimator.filters.calibrating.model import CLOCK_STATES, RESOLUTION_NS, Pool, Process
from estimator.filters.calibrating.normal_points import SharedNoise
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

ESTIMATE = np.dtype([("ratio", "f8"), ("weight", "f8")])  # an estimated variance over its assumed value
# The white noise of one kind of channel, or of one station in one band of elevation.
LEVEL = np.dtype([*ESTIMATE.descr, *((name, "f8") for name in ("assumed_ns2", "variance_ns2", "found", "expected"))])

PRIOR_WEIGHT = 4.0  # the weight of an assumed variance, which gives it a 1σ uncertainty of a factor of two
MAX_WEIGHT = 100.0  # the most weight that data can add, so that an estimate can follow a change (chosen)
SIGNIFICANCE_SIGMAS = 2.0  # the assumed variance is used while the estimate is this close to it (chosen)
# A lowered variance stays this far above its estimate, as too low a value does more harm (chosen).
LOWERING_MARGIN = 3.0
LARGEST_SQUARE = 25.0  # no innovation counts for more than 5σ (chosen)
# A sample's innovation is counted before the fault test has seen it, so its square is clipped at 2. The estimate of
# white noise then tolerates a third of outliers. The second number is E[min(z², 2)] for a standard normal z.
CLIPPED_SQUARE, CLIPPED_MEAN = 2.0, 0.7422
# By pool, the least factor on an assumed variance. Innovations show how rough a slow error is, but not how large, so a
# smooth one would be underestimated. These variances are therefore never lowered.
_MIN_FACTORS = np.isin(np.arange(max(Pool) + 1), [Process.LINK, Process.RECEIVER, Process.STATION]).astype(float)
# Noise from before a block reaches its innovations through P, so the block's own t understates the effect of θ. Where t
# < 1, both q and t are multiplied by t to the power of minus this. With 0, a noisy clock takes twice as long to find.
_CARRY_OVER_EXPONENT = 0.4
# The median of z² for a standard normal z, and the efficiency of a variance that is estimated from that median.
_MEDIAN_SQUARE, _MEDIAN_EFFICIENCY = 0.4549, 0.37
_RATIO_LIMITS = 1e-12, 1e30  # far beyond any real case; they keep the arithmetic finite


@in_place
def factor_of(ratio: Any, weight: Any) -> Any:
    """The factor on the assumed variance, given the estimated `ratio`. It takes numbers or arrays."""
    threshold = SIGNIFICANCE_SIGMAS * np.sqrt(2.0 / (PRIOR_WEIGHT + weight))
    up, down = np.maximum(np.log(ratio), threshold), np.maximum(-np.log(ratio * LOWERING_MARGIN), threshold)
    # The non-negative garrote on the logarithm: no change within the threshold, and nearly the whole estimate far
    # beyond it.
    return np.exp((up - threshold**2 / up) * (up > threshold) - (down - threshold**2 / down) * (down > threshold))


@in_place
def adapt(estimate: np.void, found: float, expected: float, information: float) -> None:
    """Update a record of ESTIMATE with q, t and the weight that they add, which is the Fisher information of ln θ.

    Both q and t were computed with the variance in use, which may differ from the estimate. The factor `in_use`
    corrects for that.
    """
    weight = PRIOR_WEIGHT + estimate["weight"]
    # Innovations far below their σ show that the estimate has not converged, so they add less weight.
    information *= min(4.0 * found / expected, 1.0) if expected else 0.0
    in_use = factor_of(estimate["ratio"], estimate["weight"]) / estimate["ratio"]
    change = (weight + found) / (weight + expected) * in_use ** (information / (weight + expected))
    estimate["ratio"] = min(max(estimate["ratio"] * change, _RATIO_LIMITS[0]), _RATIO_LIMITS[1])
    estimate["weight"] = min(estimate["weight"] + information, MAX_WEIGHT)


@in_place
def adapt_level(level: np.void) -> None:
    """Update a white noise level from the sums that one epoch's samples have left in it, and reset the sums."""
    adapt(level, level["found"], level["expected"], level["expected"] / 2.0)  # clipping loses half the information
    variance_ns2 = level["assumed_ns2"] * factor_of(level["ratio"], level["weight"])
    level["variance_ns2"] = max(variance_ns2, RESOLUTION_NS**2)
    level["found"] = level["expected"] = 0.0


def new_levels(assumed_ns: Floats) -> np.ndarray:
    """Records of LEVEL for these assumed 1σ values."""
    levels = np.zeros(len(assumed_ns), LEVEL)
    levels["ratio"] = 1.0
    levels["assumed_ns2"] = levels["variance_ns2"] = np.maximum(assumed_ns, RESOLUTION_NS) ** 2
    return levels


def adapt_adjustment_size(clocks: np.ndarray, member: int, square_ns2: float) -> None:
    """Update the variance of an adjustment with one that was seen, for all clocks that share the assumed size.

    This is the module's rule for one observed size b, with q = b² / θ and t = 1:

        θ ← θ (w + q) / (w + 1)

    The assumed variance is kept until an adjustment exceeds 3σ. The weight stays at that of the prior, so the estimate
    fades quickly, because the first adjustments remove the initial biases and can be far larger than later ones. Small
    adjustments go undetected, so the variance is never lowered below the assumed one.
    """
    assumed_ns2, now_ns2 = clocks[["assumed_step_ns2", "step_ns2"]][member].tolist()
    found = min(square_ns2 / now_ns2, LARGEST_SQUARE)
    if now_ns2 == assumed_ns2 and found < WIDENING_SIGMAS**2:
        return
    estimate_ns2 = now_ns2 * (PRIOR_WEIGHT + found) / (PRIOR_WEIGHT + 1.0)
    clocks["step_ns2"][clocks["assumed_step_ns2"] == assumed_ns2] = max(estimate_ns2, assumed_ns2)


class StateNoise:
    """The adapted variances of states. Each is its assumed value times its pool's factor and its own factor."""

    def __init__(self, layout: Layout) -> None:
        self.pools = np.zeros(max(Pool) + 1, ESTIMATE)
        self.pools["ratio"] = 1.0
        self._layout = layout

    def pool_factors(self) -> Floats:
        return np.maximum(factor_of(self.pools["ratio"], self.pools["weight"]), _MIN_FACTORS)

    def link_factor(self) -> float:
        """The factor on the assumed variances of the links' constant and periodic errors."""
        return float(self.pool_factors()[Pool.LINK_ERROR])

    def link_priors(self, epoch: int) -> Floats:
        """(state,) the variance that a link's error would have at this epoch if nothing had measured it."""
        states = self._layout.states
        return (states["prior"] + states["walk"] * epoch) * self.link_factor()

    def densities(self) -> Floats:
        """(state,) the adapted density of each state's process noise."""
        states = self._layout.states
        factors = self.pool_factors()[states["pool"]] * factor_of(states["ratio"], states["weight"])
        return states["density"] * np.maximum(factors, _MIN_FACTORS[states["pool"]])

    def walks(self) -> Floats:
        """(state,) the variance that each state's random walk adds in one epoch. It is in proportion to the prior."""
        states = self._layout.states
        return states["walk"] * self.pool_factors()[states["pool"]]

    def priors(self) -> Floats:
        """(state,) the prior variance of each state that no update has measured, and zero for the others."""
        states = self._layout.states
        pool = np.where(states["pool"] < CLOCK_STATES, Pool.NONE, states["pool"])  # a clock's priors are not adapted
        return np.where(
            states["measured"] | np.isinf(states["prior"]), 0.0, states["prior"] * self.pool_factors()[pool]
        )

    def adapt_processes(self, shared: SharedNoise, weight: Floats, solved: Floats) -> None:
        """Adapt the process noises after an update. `weight` is S⁻¹, and `solved` is α."""
        twice_ns2 = shared.value_ns2 * (1.0 + (shared.row != shared.column))
        count = len(self._layout.states)
        found = np.bincount(shared.state, twice_ns2 * solved[shared.row] * solved[shared.column], count)
        expected = np.bincount(shared.state, twice_ns2 * weight[shared.row, shared.column], count)
        seen = np.flatnonzero(expected > 0.0)
        scale = np.minimum(expected[seen], 1.0) ** -_CARRY_OVER_EXPONENT
        self._adapt(seen, scale * found[seen], scale * expected[seen], True)

    def adapt_constants(self, states: Ints, mean: Floats, variance: Floats, constraints: int) -> None:
        """Adapt the prior of a pool of constants from their final estimates, which are (track, state).

        Here q = Σ x̂²/θ and t = Σ (1 − P/θ). Each of the `constraints` is a pseudo-measurement and not data, so it
        takes 1 off t.
        """
        own = self._layout.states[states]
        prior = np.maximum(own["prior"] * self.pool_factors()[own["pool"]], RESOLUTION_NS**4)
        expected = np.sum(1.0 - variance / prior, axis=1) - constraints
        seen = np.flatnonzero(expected > 0.0)
        self._adapt(states[seen, 0], np.sum(mean**2 / prior, axis=1)[seen], expected[seen], False)

    def raise_link_prior(self, squares: Floats, expected: Floats) -> float:
        """Raise the prior θ of the links' errors if their estimates rule it out. Returns the factor by which it grew.

        Each state has q = x̂²/θ in `squares` and t = 1 − P/θ in `expected`. The factor by which θ is too small is

            r = median(q / t) / 0.4549

        The median is weighted by t, and a few failed links do not affect it. If θ is right, then n·r is roughly χ² with
        n = 0.37 Σt degrees of freedom.
        """
        squares, expected = squares[expected > 0.0], expected[expected > 0.0]
        if expected.sum() < 1.0:  # the data have not yet determined one combination of the states
            return 1.0
        freedom = _MEDIAN_EFFICIENCY * expected.sum()
        ratio = np.quantile(squares / expected, 0.5, weights=expected, method="inverted_cdf") / _MEDIAN_SQUARE
        if freedom * ratio < chdtri(freedom, NEGLIGIBLE_PROBABILITY):
            return 1.0
        before = self.link_factor()
        self.pools[Pool.LINK_ERROR] = min(before * ratio * LOWERING_MARGIN, _RATIO_LIMITS[1]), MAX_WEIGHT
        return self.link_factor() / before

    def adapt_to_step(self, states: Ints) -> None:
        """Count a step that the fault test has removed from the innovations as one innovation of 5σ."""
        self._adapt(states, np.full(len(states), LARGEST_SQUARE), np.ones(len(states)), True)

    def _adapt(self, states: Ints, found: Floats, expected: Floats, each_too: bool) -> None:
        found = np.clip(found, 0.0, LARGEST_SQUARE * expected)
        table = self._layout.states
        _adapt_each(table, states, found, expected, each_too, self.pools, np.zeros((len(self.pools), 3)))
        self.pools["ratio"] = np.maximum(self.pools["ratio"], _MIN_FACTORS)
        floors = _MIN_FACTORS[table["pool"][states]] / self.pool_factors()[table["pool"][states]]
        table["ratio"][states] = np.maximum(table["ratio"][states], floors)

    def inflate_to(self, states: Ints, densities: Floats) -> None:
        """Raise the densities of these states to at least these values, and restart their estimates from there."""
        table = self._layout.states
        factor = np.maximum(densities, self.densities()[states]) / table["density"][states]
        table["ratio"][states] = factor / self.pool_factors()[table["pool"][states]]
        table["weight"][states] = 0.0


@in_place_kernel
def _adapt_each(
    states: np.ndarray, seen: Ints, found: Floats, expected: Floats, each_too: bool, pools: np.ndarray, sums: Floats
) -> None:
    """Adapt each pool, and each state if `each_too`. A state whose own factor is in use does not count for its pool."""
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
