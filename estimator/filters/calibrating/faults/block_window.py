"""The test over a window of blocks, for all that the slow stage measures.

The slow stage goes on as if nothing had failed, and its belief carries V, the error that a unit of each open candidate
would have left in it. A block whose signatures are g on the rows and f on the next states then gives

    E = H V + g         d += EᵀWν         J += EᵀWE         V′ = F V + f − K E

Estimates are made from the belief with every hypothesis mixed in, so what is unresolved stays in the covariance.
Candidates are folded into the belief for good once they are decided, or when they leave the window.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.faults.candidates import CANDIDATE, Circumstances, Proposer, is_unseen_step
from estimator.filters.calibrating.faults.hypotheses import (
    CONCEIVABLE,
    SUSPECT,
    Evidence,
    Posterior,
    Priors,
    columns_of,
    weigh,
)
from estimator.filters.calibrating.faults.parts import Part, Signatures, code_of
from estimator.filters.calibrating.faults.screening import Screen
from estimator.filters.calibrating.model.samples import joined
from estimator.filters.calibrating.slow.kalman import Belief, Innovation
from estimator.filters.calibrating.slow.matrices import add_product
from estimator.filters.calibrating.slow.states import Birth, States, with_births
from estimator.filters.network import groups
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.symmetric import mirror

_WINDOW_S = 12 * 3600.0  # a transmitter may wait this long for its next pass
_GATHERS_S = 3600.0  # a lasting fault is open at least this long, to tell a step from a ramp
_MOST_OPEN = 48
_MOST_PROMISING = 8
_PROMISING_SQUARE = 9.0
_CLEAR_SIGMAS = 5.0
_ROUNDS = 4  # of screening in a block: one large fault hides the next
_RELATED = 0.3  # correlation between two signatures, above which they are decided together
_NEGLIGIBLE_SHARE = 0.1  # of a state's variance

RAMP = np.dtype([(name, "i8") for name in ("number", "part", "member")])  # one that has been decided on


class Tested(NamedTuple):
    """What the test made of a block."""

    numbers: Ints  # (candidate,)
    effects: Floats  # (output, column) f above g
    rows: Floats  # (row, column) E
    residual: Floats  # (row,) the innovations, less what the hypotheses explain


class Closed(NamedTuple):
    """Candidates that have been folded into the belief."""

    candidates: np.ndarray
    probability: Floats  # (candidate,)
    sizes: Floats  # (candidate, 2) their means over the hypotheses
    variances: Floats
    ramps: list[Birth]  # the states that they brought, as if independent of the rest


_NOTHING_CLOSED = Closed(np.zeros(0, CANDIDATE), np.zeros(0), np.zeros((0, 2)), np.zeros((0, 2)), [])


@dataclass
class BlockWindow:
    candidates: np.ndarray = field(default_factory=lambda: np.zeros(0, CANDIDATE))
    score: Floats = field(default_factory=lambda: np.zeros(0))
    information: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    ramps: np.ndarray = field(default_factory=lambda: np.zeros(0, RAMP))
    proposed: int = 0
    _posterior: Posterior | None = None  # follows from the rest

    @property
    def posterior(self) -> Posterior:
        if self._posterior is None:
            own = self.candidates
            variances = np.column_stack([own["step_ns2"], own["ramp_ns2"]])
            priors = Priors(self.codes(), own["log_odds"].copy(), variances)
            self._posterior = weigh(Evidence(self.score, self.information), priors)
        return self._posterior

    def codes(self) -> Ints:
        """(candidate,) the same for those that blame one part. Rows are numbered afresh in every block."""
        own = self.candidates
        return code_of(own["part"], np.where(own["part"] >= Part.POINT, own["number"], own["member"]))

    def ramp_effects(self, signatures: Signatures, states: States) -> tuple[Ints, Floats]:
        """The states of the ramps that have been decided on, and what each adds to a block's outputs."""
        effects = signatures.of(self.ramps["part"], self.ramps["member"], self._from_start(signatures, len(self.ramps)))
        return states.index("ramp", self.ramps["number"])[:, 0], effects[:, 1::2]

    def test(self, innovation: Innovation, signatures: Signatures, circumstances: Circumstances) -> Tested:
        after = signatures.scene.layout.next_states.count
        effects = self._going_on(signatures)
        rows = innovation.stage.design @ innovation.belief.sensitivity + effects[after:]
        # Screened before this block is weighed, or old candidates would stretch to hide a new fault from it.
        residual = self._residual(innovation, rows, likeliest=True)
        self._add_evidence(innovation, rows, 0)
        screen = Screen(signatures, innovation)
        proposer = Proposer(signatures.scene, circumstances)
        for round_ in range(_ROUNDS):
            screened = screen.of(self._residual(innovation, rows, likeliest=True) if round_ else residual)
            new = proposer.pointed_at(screened)
            if not round_:
                standing = proposer.standing(screened)
                new = joined(standing, proposer.settling(joined(self.candidates, standing)), new)
            if not len(new):
                break
            new["number"] = self.proposed + np.arange(len(new))
            self.proposed += len(new)
            added = signatures.of(new["part"], new["member"], new["onset"])
            known = rows.shape[1]
            effects = np.hstack([effects, added])
            rows = np.hstack([rows, added[after:]])
            self.candidates = joined(self.candidates, new)
            self._add_evidence(innovation, rows, known)
        return Tested(self.candidates["number"].copy(), effects, rows, self._residual(innovation, rows))

    def _from_start(self, signatures: Signatures, count: int) -> Floats:
        return np.full(count, float(signatures.scene.layout.start))

    def _going_on(self, signatures: Signatures) -> Floats:
        """(output, column). All that an earlier fault still does is in V, but for a ramp in a part with no rate."""
        layout = signatures.scene.layout
        own = self.candidates
        effects = np.zeros((layout.next_states.count + len(layout.rows), 2 * len(own)))
        ramps = np.flatnonzero(_needs_ramp_state(own))
        more = signatures.of(own["part"][ramps], own["member"][ramps], self._from_start(signatures, len(ramps)))
        effects[:, 2 * ramps + 1] = more[:, 1::2]
        return effects

    def _add_evidence(self, innovation: Innovation, rows: Floats, known: int) -> None:
        """This block's evidence on the first `known` columns is already in."""
        rows = innovation.testable(rows)
        weighted = innovation.weight @ rows[:, known:]
        score = np.zeros(rows.shape[1])
        information = np.zeros((len(score), len(score)))
        score[: len(self.score)] = self.score
        information[: len(self.score), : len(self.score)] = self.information
        score[known:] += innovation.unexplained @ weighted
        information[:, known:] += rows.T @ weighted
        information[known:, :known] = information[:known, known:].T
        self.score = score
        self.information = information
        self._posterior = None

    def _residual(self, innovation: Innovation, rows: Floats, likeliest: bool = False) -> Floats:
        if not len(self.candidates):
            return innovation.unexplained
        sizes = self.posterior.sizes[0] if likeliest else self.posterior.mean
        return innovation.less_diffuse(innovation.value - rows @ sizes)

    def mixed_mean(self, belief: Belief) -> Floats:
        return belief.mean + belief.sensitivity @ self.posterior.mean if len(self.candidates) else belief.mean

    def mixed_into(self, belief: Belief) -> Belief:
        """With the mean and covariance that the open hypotheses give it."""
        if not len(self.candidates):
            return belief
        covariance = belief.covariance
        spread = belief.sensitivity @ self.posterior.covariance
        if (np.vecdot(spread, belief.sensitivity) > _NEGLIGIBLE_SHARE * covariance.diagonal()).any():
            covariance = covariance.copy()
            add_product(covariance, spread, belief.sensitivity)
        return Belief(self.mixed_mean(belief), covariance, belief.diffuse, belief.sensitivity)

    def close(self, belief: Belief, states: States, epoch: float, step_s: float) -> tuple[Belief, Closed]:
        """Folds in what is decided or old, and drops what has no evidence for it.

        `states` may gain ramps, and the covariance of `belief` is overwritten.
        """
        own = self.candidates
        if not len(own):
            return belief, _NOTHING_CLOSED
        probability = self.posterior.of_each
        worth = self._worth_keeping(probability, epoch, step_s)
        closing = self._closing(probability * worth, (epoch - own["proposed"]) * step_s)
        closed = _NOTHING_CLOSED
        if closing.any():
            sizes = self.posterior.mean.reshape(-1, 2)
            variances = self.posterior.covariance.diagonal().reshape(-1, 2)
            births = self._ramp_births(states, closing & (probability > 0.5), sizes, variances)
            closed = Closed(own[closing], probability[closing], sizes[closing], variances[closing], births)
            belief = self._folded(self._with_ramp_states(belief, states, births), closing)
        return self.keep(belief, ~closing & worth), closed

    def keep(self, belief: Belief, staying: Flags) -> Belief:
        """Drops every other candidate, as false."""
        if staying.all():
            return belief
        kept = columns_of(np.flatnonzero(staying))
        self.candidates = self.candidates[staying]
        self.score = self.score[kept]
        self.information = self.information[np.ix_(kept, kept)]
        self._posterior = None
        return replace(belief, sensitivity=belief.sensitivity[:, kept])

    def cases(self, probability: Floats) -> list[Ints]:
        """The conceivable candidates, in sets that bear on each other."""
        open_ = np.flatnonzero(probability > CONCEIVABLE)
        if len(open_) < 2:
            return [open_] * len(open_)
        columns = columns_of(open_)
        information = self.information[np.ix_(columns, columns)]
        own = information.diagonal()
        related = (information**2 > _RELATED**2 * np.outer(own, own)).reshape(len(open_), 2, -1, 2).any(axis=(1, 3))
        codes = self.codes()[open_]
        one, other = np.nonzero(related | (codes[:, None] == codes))
        case = groups(len(open_), one.copy(), other.copy(), np.ones(len(one), bool))
        return [open_[case == root] for root in np.unique(case)]

    def _closing(self, probability: Floats, age_s: Floats) -> Flags:
        own = self.candidates
        codes = self.codes()
        closing = np.zeros(len(own), bool)
        cases = sorted(self.cases(probability), key=lambda case: -age_s[case].max())
        excess = sum(map(len, cases)) - _MOST_OPEN
        for case in cases:
            decided = np.all(self.posterior.of_any(codes == codes[case, None]) > 1.0 - CONCEIVABLE)
            outliers = np.all(own["part"][case] >= Part.TRACK)
            ripe = outliers or age_s[case].max() >= _GATHERS_S
            expired = (
                age_s[case].max() > (_GATHERS_S if outliers else _WINDOW_S)
                and not np.isinf(own["kept_until"][case]).all()
            )
            if (decided and ripe) or expired or excess > 0 or np.isinf(age_s[case]).all():
                closing[case] = True
                excess -= len(case)
        return closing

    def _worth_keeping(self, probability: Floats, epoch: float, step_s: float) -> Flags:
        """One whose evidence is weak gets an hour to gather more, if there is room. Unseen steps have none at all."""
        own = self.candidates
        left = self.score - self.information @ self.posterior.sizes[0]
        information = self.information.diagonal()
        squares = (left**2 / np.where(information > 0.0, information, np.inf)).reshape(-1, 2).max(axis=1)
        young = (epoch - own["proposed"]) * step_s < _GATHERS_S
        promising = young & (squares > _PROMISING_SQUARE) & (own["part"] < Part.TRACK)
        promising[np.argsort(-squares * promising, kind="stable")[_MOST_PROMISING:]] = False
        matters = young | (probability > SUSPECT) | self.posterior.clear(_CLEAR_SIGMAS) | is_unseen_step(own)
        return ((probability > CONCEIVABLE) & matters) | (own["kept_until"] > epoch) | promising

    def _ramp_births(self, states: States, likely: Flags, sizes: Floats, variances: Floats) -> list[Birth]:
        ramps = np.flatnonzero(likely & _needs_ramp_state(self.candidates))
        if not len(ramps):
            return []
        self.ramps = joined(self.ramps, self.candidates[list(RAMP.names or ())][ramps].astype(RAMP))
        places = states.add("ramp", self.candidates["number"][ramps], 1)
        return [Birth(places, sizes[ramps, 1:], variances[ramps, 1:, None])]

    def _with_ramp_states(self, belief: Belief, states: States, births: list[Birth]) -> Belief:
        """Each starts at zero, and is wrong by just its candidate's ramp."""
        if not births:
            return belief
        places, mean, covariance, _ = births[0]
        belief = with_births(belief, [Birth(places, 0.0 * mean, 0.0 * covariance)])
        numbers = self.ramps["number"][-len(places) :]
        belief.sensitivity[places[:, 0], 2 * self.candidates["number"].searchsorted(numbers) + 1] = 1.0
        return belief

    def _folded(self, belief: Belief, closing: Flags) -> Belief:
        """x += V·b and P += V Σ Vᵀ. Other candidates lose what the likeliest of these have absorbed of them."""
        columns = columns_of(np.flatnonzero(closing))
        own = belief.sensitivity[:, columns]
        add_product(belief.covariance, own @ self.posterior.covariance[np.ix_(columns, columns)], own)
        mirror(belief.covariance)
        held = np.flatnonzero(closing & self.posterior.holds[0])
        fitted = columns_of(held)
        sigmas = np.sqrt(self.posterior.priors[held]).ravel()
        normal = sigmas[:, None] * self.information[np.ix_(fitted, fitted)] * sigmas + np.eye(len(fitted))
        absorbed = sigmas[:, None] * np.linalg.solve(normal, sigmas[:, None] * self.information[fitted])
        folded = Belief(
            mean=belief.mean + own @ self.posterior.mean[columns],
            covariance=belief.covariance,
            diffuse=belief.diffuse,
            sensitivity=belief.sensitivity - belief.sensitivity[:, fitted] @ absorbed,
        )
        self.score = self.score - self.score[fitted] @ absorbed
        self.information = self.information - self.information[:, fitted] @ absorbed
        return folded


def _needs_ramp_state(candidates: np.ndarray) -> Flags:
    part = candidates["part"]
    return (candidates["ramp_ns2"] > 0.0) & (part != Part.CLOCK) & (part < Part.GROUP)
