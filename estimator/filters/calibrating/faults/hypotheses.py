"""The one test: which set of candidate faults explains the innovations? (After Willsky and Jones, 1976.)

A candidate has a step and a ramp. Together, all of them add G·b to the innovations ν, whose inverse covariance is W.
The data enter only through the score d = GᵀWν and the information J = GᵀWG, which add up over a window. A hypothesis
holds some candidates, with b ~ N(0, B) for those and zero for the rest. Its log weight against no fault at all is

    Σ ln(prior odds) + ½ dᵀ (J + B⁻¹)⁻¹ d − ½ ln det(I + J B)

with d, J and B cut down to its candidates. Because sizes have a prior, rank does not matter: candidates that the data
cannot tell apart share the probability.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.faults.search import search
from estimator.filters.calibrating.faults.tree import Found
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import kernel

CONCEIVABLE = 1e-5  # a probability below this is neglected, and so is the risk that a decision is wrong
SUSPECT = 0.005  # enough to be named among the suspects
SURE = 0.99  # enough to be named alone, though σ and the usable flag still allow for rivals
_KEPT_LOG_ODDS = np.log(CONCEIVABLE / 100.0)  # against the best hypothesis
_LARGEST_SQUARE = 1e10  # of a size in σ. Beyond it, differences between hypotheses would be lost in rounding.
_WIDENING_SIGMAS = 3.0
_RAMP_TAIL = 3.0  # degrees of freedom. With a step, a ramp fits any two samples, so a wild one must cost more.


class Evidence(NamedTuple):
    """Columns 2k and 2k + 1 are the step and the ramp of candidate k."""

    score: Floats  # d (column,)
    information: Floats  # J (column, column)


class Priors(NamedTuple):
    part: Ints  # (candidate,) the same number for those that blame the same thing
    log_odds: Floats  # (candidate,)
    variances: Floats  # (candidate, 2) of a usual step and ramp; zero for what it cannot have


class Posterior:
    """The hypotheses worth keeping, likeliest first. Under each, the size of a candidate that it lacks is zero."""

    def __init__(self, found: Found, priors: Floats) -> None:
        weights = np.exp(found.log_weights - found.log_weights[0])
        self.probability = weights / weights.sum()  # (hypothesis,)
        self.holds = found.holds  # (hypothesis, candidate)
        self.priors = priors  # (candidate, 2) the variances as they were used
        self._holds = found.holds.astype(float)  # for BLAS
        self.of_each = self.probability @ self._holds  # (candidate,) its probability
        self._found = found
        self._terms = found.terms * np.sqrt(priors).ravel()

    def holds_any(self, candidates: Flags) -> Flags:
        """(hypothesis, …) whether it holds one or more of these (…, candidate)."""
        return self._holds @ candidates.T.astype(float) > 0.0

    def of_any(self, candidates: Flags) -> Floats:
        """The probability that one or more of these (…, candidate) are true."""
        return self.probability @ self.holds_any(candidates)

    def effects(self, matrix: Floats) -> tuple[Floats, Floats]:
        """(hypothesis, row) the mean and variance of `matrix` (row, column) times the sizes."""
        terms = self._terms @ matrix.T
        return self._found.totals(self._found.whitened[:, None] * terms), self._found.totals(terms**2)

    @cached_property
    def sizes(self) -> Floats:
        """(hypothesis, column) their means."""
        return self._found.totals(self._found.whitened[:, None] * self._terms)

    @cached_property
    def variances(self) -> Floats:
        """(hypothesis, column)."""
        return self._found.totals(self._terms**2)

    @cached_property
    def mean(self) -> Floats:
        """(column,) over all hypotheses, as is the covariance."""
        return self.probability @ self.sizes

    @cached_property
    def covariance(self) -> Floats:
        """Σ pₕ (Pₕ + (mₕ − m)ᵀ (mₕ − m)), over hypotheses with the means mₕ and the covariances Pₕ of tree.py."""
        of_terms = self.probability @ self._found.totals(np.eye(len(self._terms)))
        within = self._terms.T * of_terms @ self._terms
        apart = self.sizes - self.mean
        return within + apart.T * self.probability @ apart

    def clear(self, sigmas: float) -> Flags:
        """(candidate,) whether its step or its ramp is beyond so many σ under any hypothesis."""
        beyond = self.sizes**2 > sigmas**2 * self.variances
        return np.any(beyond[:, ::2] | beyond[:, 1::2], axis=0)


def columns_of(candidates: Ints) -> Ints:
    return (2 * candidates[:, None] + np.arange(2)).ravel()


def weigh(evidence: Evidence, priors: Priors) -> Posterior:
    score, information = evidence
    own = information.diagonal()
    if not np.isfinite(score @ own):
        raise FloatingPointError("the evidence for a fault is not finite")
    largest = (score**2 / np.where(own > 0.0, own, np.inf)).max(initial=1.0)
    if largest > _LARGEST_SQUARE:  # as if the measurements were noisier
        score = score * (_LARGEST_SQUARE / largest)
        information = information * (_LARGEST_SQUARE / largest)
    variances, log_odds = _fitted_priors(score, information, priors.variances, priors.log_odds)
    sigmas = np.sqrt(variances).ravel()
    found = search(score, information, sigmas, log_odds, priors.part, _KEPT_LOG_ODDS)
    return Posterior(found, variances)


@kernel
def _fitted_priors(score: Floats, information: Floats, usual: Floats, usual_log_odds: Floats) -> tuple[Floats, Floats]:
    """A fault may be far larger than is usual. So a prior is widened to what the data clearly show, and its odds fall
    in proportion, which gives it the tail of a Cauchy distribution (for a ramp, Student's).

    The ramp is judged after the step.
    """
    variances = usual.copy()
    log_odds = usual_log_odds.copy()
    for candidate in range(len(usual)):
        step = 2 * candidate
        for column in range(2):
            own_score = score[step + column]
            own = information[step + column, step + column]
            if not (usual[candidate, column] and own > 0.0):
                continue
            ceiling = 10.0 * _LARGEST_SQUARE / own
            if column:
                share = variances[candidate, 0] / (1.0 + variances[candidate, 0] * information[step, step])
                own_score -= share * information[step, step + 1] * score[step]
                own = max(own - share * information[step, step + 1] ** 2, own / _LARGEST_SQUARE)
            shown = (own_score**2 - _WIDENING_SIGMAS**2 * own) / own**2
            variances[candidate, column] = min(max(usual[candidate, column], 4.0 * shown), ceiling)
            widened = np.log(variances[candidate, column] / usual[candidate, column])
            log_odds[candidate] -= 0.5 * abs(widened) * (_RAMP_TAIL if column and widened > 0.0 else 1.0)
    return variances, log_odds
