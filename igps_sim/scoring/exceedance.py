"""How often an error passes each size: in one run, and pooled over trials without keeping their samples."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimator.support.arrays import Floats

_LEVELS_PER_DECADE = 40
LEVELS_NS = 10.0 ** (np.arange(-4 * _LEVELS_PER_DECADE, 10 * _LEVELS_PER_DECADE + 1) / _LEVELS_PER_DECADE)
_DRAWS = 1000
FEWEST_TRIALS = 10  # that must share the errors beyond a level, before the level means much


class Sizes:
    """Of some errors, in rising order."""

    def __init__(self, errors_ns: Floats) -> None:
        self._sizes_ns = np.abs(errors_ns).ravel()
        self._sizes_ns.sort()

    def level_ns(self, share: float) -> float:
        """The least size within which this share lies."""
        return float(self._sizes_ns[max(math.ceil(share * len(self._sizes_ns) - 1e-6) - 1, 0)])

    def share_within(self, level_ns: float) -> float:
        return int(np.searchsorted(self._sizes_ns, level_ns, "right")) / len(self._sizes_ns)

    def shares_beyond(self) -> Floats:
        """Each of LEVELS_NS."""
        return 1.0 - np.searchsorted(self._sizes_ns, LEVELS_NS, "right") / len(self._sizes_ns)

    def digest(self) -> dict[str, Any]:
        """What a trial stores: the shares that are neither one nor zero, and where they start."""
        shares = self.shares_beyond()
        between = [float(f"{share:.5g}") for share in shares[(shares > 0.0) & (shares < 1.0)]]
        return {"first": int((shares == 1.0).sum()), "shares": between, "largest_ns": self.level_ns(1.0)}


def _shares_of(digest: dict[str, Any]) -> Floats:
    """Beyond each of LEVELS_NS."""
    shares = np.concatenate([np.ones(digest["first"]), digest["shares"]])
    return np.pad(shares, (0, len(LEVELS_NS) - len(shares)))


def _level_ns(beyond: Floats, largest_ns: float, share: float) -> float:
    """The size within which this share lies, from the shares `beyond` each of LEVELS_NS."""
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
    """The interval of the size within which this share of the errors of all possible trials lies.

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
    """(scale, level) the shares beyond each of LEVELS_NS, once every error has gained an exponential amount."""
    carried = np.zeros(len(scale_ns))  # the share that was within a level, and is now beyond it
    shares = []
    for share, mass, gap_ns in zip(beyond, -np.diff(beyond, prepend=1.0), np.diff(LEVELS_NS, prepend=0.0), strict=True):
        carried = carried * np.exp(-gap_ns / scale_ns) + mass
        shares.append(share + carried)
    return np.column_stack(shares)


@dataclass
class Pool:
    """Trials' digests, each with the same weight."""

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
        """The size within which this share of all errors lies, and whether enough trials stand behind it.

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
