"""The errors to which a requirement can apply, and how often each exceeds a given size."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from estimator.estimates import Estimates
from estimator.support.arrays import Floats
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.world import Truth
from igps_sim.users.broadcast import broadcast_error_ns
from igps_sim.users.timing import Service

# --- The errors to which a requirement can apply.


class ErrorKind(NamedTuple):
    """The words for one kind of error in a report, and the names of its metrics."""

    words: str
    plural: str
    two_sigma: str
    largest: str
    needs_broadcast: bool = False  # or commands, which also need a filter that works in real time


KINDS = {
    "signal": ErrorKind("signal error", "signal errors", "signal_error_2sigma_ns", "max_signal_error_ns"),
    "broadcast": ErrorKind(
        "broadcast error",
        "broadcast errors",
        "broadcast_error_2sigma_ns",
        "max_broadcast_error_ns",
        needs_broadcast=True,
    ),
    "between_satellites": ErrorKind(
        "error between satellites",
        "errors between satellites",
        "between_satellites_2sigma_ns",
        "max_between_satellites_ns",
    ),
    "user_time": ErrorKind(
        "user time error",
        "user time errors",
        "user_time_error_2sigma_ns",
        "max_user_time_error_ns",
        needs_broadcast=True,
    ),
    "steered": ErrorKind(
        "steered error", "steered errors", "steered_error_2sigma_ns", "max_steered_error_ns", needs_broadcast=True
    ),
}


class Errors(NamedTuple):
    whole_ns: Floats  # (epoch, satellite or receiver) over the whole run
    first_scored: int

    @property
    def scored_ns(self) -> Floats:
        return self.whole_ns[self.first_scored :]


def errors_of(
    scenario: Scenario, truth: Truth, estimates: Estimates, real_time: bool, service: Service
) -> dict[str, Errors]:
    """The errors that exist for this filter, by kind. Estimates that use later data cannot be broadcast."""
    signal_ns = estimates.bias_ns - truth.signal_ns
    found = {"signal": Errors(signal_ns, scenario.first_scored_epoch)}
    if real_time and scenario.has_broadcast:
        found["broadcast"] = Errors(broadcast_error_ns(scenario, truth, estimates), scenario.first_broadcast_epoch)
    between_ns = signal_ns - signal_ns.mean(axis=1, keepdims=True)
    found["between_satellites"] = Errors(between_ns, scenario.first_scored_epoch)
    if service.receivers:
        received_ns = np.column_stack([each.error_ns for each in service.receivers.values()])
        found["user_time"] = Errors(received_ns, scenario.first_broadcast_epoch)
    if service.steered_ns is not None:
        found["steered"] = Errors(service.steered_ns, scenario.first_scored_epoch)
    return found


def shown_kinds(scenario: Scenario, errors: dict[str, Errors]) -> list[str]:
    """The kinds of error whose distributions are pooled and plotted."""
    return [kind for kind in errors if kind != "between_satellites" or kind == scenario.requirement_on]


# --- The distribution of the errors in one run, and pooled over trials without keeping their samples.


_LEVELS_PER_DECADE = 40
LEVELS_NS = 10.0 ** (np.arange(-4 * _LEVELS_PER_DECADE, 10 * _LEVELS_PER_DECADE + 1) / _LEVELS_PER_DECADE)
_DRAWS = 1000
FEWEST_TRIALS = 10  # a quantile is reliable only if the errors beyond it come from this many trials


class Sizes:
    """The magnitudes of some errors, sorted so that their quantiles can be read off."""

    def __init__(self, errors_ns: Floats) -> None:
        self._sizes_ns = np.abs(errors_ns).ravel()
        self._sizes_ns.sort()

    def level_ns(self, share: float) -> float:
        """The smallest magnitude that this fraction of the errors does not exceed."""
        return float(self._sizes_ns[max(math.ceil(share * len(self._sizes_ns) - 1e-6) - 1, 0)])

    def share_within(self, level_ns: float) -> float:
        return int(np.searchsorted(self._sizes_ns, level_ns, "right")) / len(self._sizes_ns)

    def shares_beyond(self) -> Floats:
        """The fraction of the errors that exceeds each of LEVELS_NS."""
        return 1.0 - np.searchsorted(self._sizes_ns, LEVELS_NS, "right") / len(self._sizes_ns)

    def digest(self) -> dict[str, Any]:
        """The compact form that a trial stores: the fractions between one and zero, and the index of the first."""
        shares = self.shares_beyond()
        between = [float(f"{share:.5g}") for share in shares[(shares > 0.0) & (shares < 1.0)]]
        return {"first": int((shares == 1.0).sum()), "shares": between, "largest_ns": self.level_ns(1.0)}


def _shares_of(digest: dict[str, Any]) -> Floats:
    """Restores from a digest the fraction of the errors that exceeds each of LEVELS_NS."""
    shares = np.concatenate([np.ones(digest["first"]), digest["shares"]])
    return np.pad(shares, (0, len(LEVELS_NS) - len(shares)))


def _level_ns(beyond: Floats, largest_ns: float, share: float) -> float:
    """The quantile `share` of the errors, interpolated from the fractions `beyond` each of LEVELS_NS."""
    if share == 1.0:
        return largest_ns
    below = _last_level_under(beyond, share)
    if below + 1 == len(LEVELS_NS) or beyond[below] <= 1.0 - share:
        return min(largest_ns, float(LEVELS_NS[below]))
    span_ns = [min(LEVELS_NS[below + 1], largest_ns), LEVELS_NS[below]]
    return float(np.interp(1.0 - share, beyond[[below + 1, below]], span_ns))


def _last_level_under(beyond: Floats, share: float) -> int:
    return max(int((beyond > 1.0 - share).sum()) - 1, 0)


def pooled_verdict(share_within: float, required_share: float) -> bool:
    """Whether the errors of all trials together meet the requirement, from the mean of the trials' shares within it."""
    return share_within >= required_share - 1e-12


def level_limits_ns(
    digests: list[dict[str, Any]], levels_ns: Floats, share: float, confidence: float, generator: np.random.Generator
) -> tuple[float, float]:
    """A confidence interval for the quantile `share` of the errors of all possible trials.

    `levels_ns` (trial,) are the trials' own, and there must be two or more. The n trials and one unseen trial get
    random weights from a flat Dirichlet distribution, as in the Bayesian bootstrap. For the lower limit, the unseen
    trial has no error. For the upper limit, it stands for all trials worse than the worst that was seen, which a
    bootstrap can never draw. It is the worst trial with its errors raised by an exponential amount, whose scale θ is
    known only from the k = ⌈√n⌉ largest levels ℓ₁ ≥ ℓ₂ ≥ …:

        θ = Σᵢ (ℓᵢ − ℓₖ₊₁) / G, over i ≤ k, with G ~ Gamma(k)

    An exponential tail is heavier than a Gaussian one, so the upper limit errs on the safe side.
    """
    count = len(digests)
    beyond = np.array([_shares_of(each) for each in digests])
    weights = generator.dirichlet(np.ones(count + 1), _DRAWS)
    seen = weights[:, :count] @ beyond
    top = min(math.ceil(math.sqrt(count)), count - 1)
    threshold_ns, *largest_ns = np.sort(levels_ns)[-top - 1 :]
    scale_ns = max(sum(largest_ns) - top * threshold_ns, 1e-3 * LEVELS_NS[0]) / generator.gamma(top, size=_DRAWS)
    unseen = _raised(beyond[levels_ns.argmax()], scale_ns)
    tail = (1.0 - confidence) / 2.0
    lowest = np.quantile(seen, tail, axis=0)
    highest = np.quantile(seen + weights[:, count:] * unseen, 1.0 - tail, axis=0)
    return _level_ns(lowest, math.inf, share), _level_ns(highest, math.inf, share)


def _raised(beyond: Floats, scale_ns: Floats) -> Floats:
    """(scale, level) the fractions beyond LEVELS_NS after an exponential variate is added to every error."""
    carried = np.zeros(len(scale_ns))  # the share that was within a level, and is now beyond it
    shares = []
    for share, mass, gap_ns in zip(beyond, -np.diff(beyond, prepend=1.0), np.diff(LEVELS_NS, prepend=0.0), strict=True):
        carried = carried * np.exp(-gap_ns / scale_ns) + mass
        shares.append(share + carried)
    return np.column_stack(shares)


@dataclass
class PooledExceedance:
    """The distribution of the errors of many trials, each of which has the same weight."""

    trials: int = 0
    largest_ns: float = 0.0
    _sums: Floats = field(default_factory=lambda: np.zeros(len(LEVELS_NS)))
    _squares: Floats = field(default_factory=lambda: np.zeros(len(LEVELS_NS)))

    def add(self, digest: dict[str, Any]) -> None:
        shares = _shares_of(digest)
        self._sums += shares
        self._squares += shares**2
        self.trials += 1
        self.largest_ns = max(self.largest_ns, digest["largest_ns"])

    def level(self, share: float) -> dict[str, Any]:
        """The quantile `share` of all errors, and whether enough trials contribute to it.

        Errors are correlated for hours and across the fleet, so the independent samples are the trials, not the epochs.
        Those beyond the level are counted by Kish's effective number: n trials with equal parts count as n.
        """
        beyond = self._sums / self.trials
        below = _last_level_under(beyond, share)
        effective = float(self._sums[below] ** 2 / self._squares[below]) if self._squares[below] else float(self.trials)
        level_ns = _level_ns(beyond, self.largest_ns, share)
        enough = share < 1.0 and effective >= FEWEST_TRIALS
        return {"share": share, "ns": level_ns, "effective_trials": effective, "enough_trials": enough}

    def summary(self, shares: list[float]) -> dict[str, Any]:
        shown = np.flatnonzero((self._sums > 0.0) & (self._sums < self.trials))
        return {
            "trials": self.trials,
            "largest_ns": self.largest_ns,
            "levels": [self.level(share) for share in shares],
            "curve": {
                "ns": [float(f"{each:.4g}") for each in LEVELS_NS[shown]],
                "share_beyond": [float(f"{each:.4g}") for each in self._sums[shown] / self.trials],
            },
        }
