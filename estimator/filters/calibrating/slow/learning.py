"""Are the errors as large as assumed? Each noise has a scale, which innovations nudge after every block.

An innovation z, in σ, of whose variance a share s is this noise, should have z² = 1. So the scale is multiplied by
(w + Σ s z²) / (w + Σ s), where w is the weight of what has been learnt so far.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.slow.kalman import INVISIBLE, Innovation
from estimator.support.arrays import Flags, Floats, Ints, blanked
from estimator.support.compiled import kernel

LARGEST_SQUARE = 25.0  # one innovation counts for no more
_HIGHEST = 1e12


class Rule(NamedTuple):
    """How a scale of variance learns. Weights are in independent innovations."""

    first_weight: float  # of the assumption
    memory: float
    lowest: float
    tolerance: float = 1.0  # chance alone may ask for this much, so only what is beyond it is granted


RULES = {
    "clock": Rule(8.0, 8.0, 1.0, 2.0),  # on top of what fast/stability.py finds, which alone can lower it
    # And on top of that, for all the clocks that only downlinks see. What stations share of a satellite's error, such
    # as its orbit and the ionosphere, cannot be told from its clock, and no one clock has passes enough to show it.
    "unwatched": Rule(4.0, 16.0, 1.0, 2.0),
    "link": Rule(100.0, 300.0, 1.0, 1.5),  # the errors that have no state
    "pass": Rule(20.0, 100.0, 0.25),  # a track's constant
    "tilt": Rule(20.0, 100.0, 0.05),  # its size is a guess, from the rate error
    "ripple": Rule(20.0, 300.0, 0.25),
    "wander": Rule(6.0, 50.0, 0.1),
    "downlink": Rule(2.0, 30.0, 1e-8),  # where samples are too sparse to show their own noise
}
_OWN = ("clock", "wander")  # each clock has its own scale, and so has each station's wander


@dataclass
class Learning:
    asked: dict[str, Floats] = field(default_factory=lambda: {name: np.ones(int(name not in _OWN)) for name in RULES})
    weights: dict[str, Floats] = field(
        default_factory=lambda: {name: np.zeros(int(name not in _OWN)) for name in RULES}
    )

    def enrol(self, satellites: Ints, stations: Ints) -> None:
        for name, members in zip(_OWN, (satellites, stations), strict=True):
            self.asked[name] = blanked(self.asked[name], members, 1.0)
            self.weights[name] = blanked(self.weights[name], members)

    def scales(self, name: str) -> Floats:
        return np.maximum(self.asked[name] / RULES[name].tolerance, RULES[name].lowest)

    def scale(self, name: str) -> float:
        return max(float(self.asked[name][0]) / RULES[name].tolerance, RULES[name].lowest)

    def clock_scales(self, unwatched: Flags) -> Floats:
        return self.scales("clock") * np.where(unwatched, self.scale("unwatched"), 1.0)

    def nudge(self, name: str, squares: Floats, shares: Floats, members: Ints | None = None) -> None:
        if not len(squares):
            return
        rule = RULES[name]
        asked = self.asked[name]
        members = np.zeros(len(squares), int) if members is None else members
        shares = np.minimum(shares, 1.0)
        weight = np.minimum(rule.first_weight + self.weights[name], rule.memory)
        found = np.bincount(members, shares * np.minimum(squares, LARGEST_SQUARE), len(asked))
        expected = np.bincount(members, shares, len(asked))
        self.asked[name] = np.minimum(np.maximum(asked * (weight + found) / (weight + expected), rule.lowest), _HIGHEST)
        self.weights[name] = np.minimum(self.weights[name] + np.bincount(members, shares**2, len(asked)), rule.memory)

    def hasten(self, satellite: int, factor: float) -> None:
        """For a clock that keeps stepping, which no innovation shows."""
        asked = self.asked["clock"]
        asked[satellite] = min(max(asked[satellite], RULES["clock"].tolerance) * factor, _HIGHEST)


class Tests(NamedTuple):
    """Of a change in each of some states or rows, alone."""

    squares: Floats  # of the size that fits best, in σ
    information: Floats  # in 1/ns²


def tests_of(innovation: Innovation, residual: Floats) -> tuple[Tests, Tests]:
    """For every state, and for every row. `residual` is what faults leave of the innovations."""
    weight = innovation.weight
    row_score = weight @ residual
    found = _test_columns(*innovation.stage.design.transposed().rows, row_score, weight, innovation.variance)
    visible = weight.diagonal() * innovation.variance > INVISIBLE
    squares = row_score**2 / np.where(visible, weight.diagonal(), np.inf)
    return Tests(*found), Tests(squares, weight.diagonal() * visible)


@kernel
def _test_columns(
    starts: Ints, rows: Ints, values: Floats, row_score: Floats, weight: Floats, variance: Floats
) -> Floats:
    """For each column g of H: (gᵀWν)² / gᵀWg, and gᵀWg."""
    found = np.zeros((2, len(starts) - 1))
    for column in range(len(starts) - 1):
        score = information = raw = 0.0
        for one in range(starts[column], starts[column + 1]):
            score += values[one] * row_score[rows[one]]
            raw += values[one] ** 2 / variance[rows[one]]
            for other in range(starts[column], starts[column + 1]):
                information += values[one] * weight[rows[one], rows[other]] * values[other]
        if information > INVISIBLE * raw:
            found[0, column] = score**2 / information
            found[1, column] = information
    return found
