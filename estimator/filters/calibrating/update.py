"""One Kalman update, which takes the mean, the covariance and the effects of open faults to the end of a block.

Some parameters of a block are certain to exist but have no useful prior. These nuisance parameters b are the phase of a
clock that is compared with another for the first time, the ambiguity of a new arc, and a step that the fault test has
accepted. A unit of each adds G to the normal points and M to the state, and their prior covariance is B. They are
estimated by least squares from the innovations ν, as in the diffuse Kalman filter (de Jong, 1991):

    b̂ = (GᵀS⁻¹G + B⁻¹)⁻¹ GᵀS⁻¹ν        M′ = F M − K G        x′ += M′ b̂        P′ += M′ cov(b̂) M′ᵀ

No large initial variance is needed, so a clock may start a second away without any loss of precision.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from estimator.filters.calibrating.covariance import Covariance, Gain, Transition
from estimator.filters.calibrating.ensembles import Ensembles
from estimator.filters.calibrating.layout import NOTHING, Layout
from estimator.filters.calibrating.model import CLOCK_STATES, PHASE, SYSTEM_TIME, Kind
from estimator.filters.calibrating.normal_points import Equations
from estimator.support.arrays import Floats, Ints, padded
from estimator.support.numerics import groups

# A signature that keeps less than this fraction of its norm is taken to be rounding (chosen).
_RESIDUAL_TOLERANCE = 1e-7


class NuisanceParameters(NamedTuple):
    """The parameters b of the module's equations."""

    signatures: Floats  # G (point, parameter)
    effects: Floats  # M (state, parameter), at the start of the block
    priors: Floats  # (parameter,) the diagonal of B, which is infinite where there is no prior


class Marginalisation(NamedTuple):
    """The QR decomposition of [whitened signatures; B^−½], for parameters that are estimated and then marginalised."""

    basis: Floats  # Q (row + parameter, parameter)
    root: Floats  # R⁻¹, so that cov(b̂) = R⁻¹ R⁻ᵀ

    @classmethod
    def of(cls, whitened: Floats, priors: Floats) -> "Marginalisation":
        if not len(priors):
            return cls(np.zeros((len(whitened), 0)), np.zeros((0, 0)))
        packed, reflectors = lapack.dgeqrf(np.vstack([whitened, np.diag(priors**-0.5)]), lwork=64 * len(priors))[:2]
        root = lapack.dtrtri(np.triu(packed[: len(priors)]))[0]
        return cls(lapack.dorgqr(packed, reflectors, lwork=64 * len(priors))[0], root)

    def fit(self, whitened: Floats) -> Floats:
        """R·b̂ (parameter, column), with b̂ fitted to each of these whitened columns."""
        return self.basis[: len(whitened)].T @ whitened

    def rest(self, whitened: Floats) -> Floats:
        """(row + parameter, column) the residuals of that fit."""
        if not len(self.root):
            return whitened
        rest = -self.basis @ self.fit(whitened)
        rest[: len(whitened)] += whitened
        visible = np.sum(rest**2, axis=0) > _RESIDUAL_TOLERANCE**2 * np.sum(whitened**2, axis=0)
        visible[-1] = True  # the last column is always the innovations
        return rest * visible


class StateEstimate:
    """The mean and the covariance of the state, under the hypothesis that no open fault is real."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.mean = np.zeros(0)
        self.covariance = Covariance()
        self.ensembles = Ensembles(layout, self.covariance)

    def grow(self) -> None:
        self.mean = padded(self.mean, len(self.layout.states))
        self.covariance.grow(len(self.mean))

    def forget(self, states: Ints) -> None:
        self.mean[states] = 0.0
        self.covariance.forget(states)


class KalmanUpdate:
    """The constructor updates the covariance. `finish` then updates the mean and the effects of the open faults.

    The fault test runs between the two, on `innovation_ns`, `weight`, `whiten` and `solve`.
    """

    def __init__(
        self,
        estimate: StateEstimate,
        transition: Transition,
        equations: Equations,
        edges: list[int],
        nuisance: NuisanceParameters,
    ) -> None:
        self._estimate, self._transition = estimate, transition
        self.innovation_ns = equations.points["value_ns"] - equations.times(estimate.mean[:, None])[:, 0]
        self.gain: Gain = estimate.covariance.advance(transition, equations, edges)
        estimate.ensembles.settle(self.gain)
        whitened = self.gain.factor.whiten(nuisance.signatures.copy())
        self.marginal = Marginalisation.of(whitened, nuisance.priors)
        moved = transition.of(nuisance.effects)
        moved -= estimate.covariance.gain_times(self.gain, whitened)
        self.spread = moved @ self.marginal.root  # P′ gains spread·spreadᵀ
        self.weight = self.gain.weight  # S⁻¹, with the nuisance parameters marginalised
        if len(nuisance.priors):
            factor = self.gain.factor
            factor.subtract_square(self.weight, factor.solve_whitened(self.marginal.basis[: len(whitened)]))

    def whiten(self, columns: Floats) -> Floats:
        """Whitened columns, with the nuisance parameters marginalised."""
        return self.marginal.rest(self.gain.factor.whiten(columns.copy()))

    def solve(self, values_ns: Floats) -> Floats:
        """S⁻¹·values, with the nuisance parameters marginalised. `weight` has too few entries for this product."""
        return self.gain.factor.solve_whitened(self.whiten(values_ns[:, None])[: len(values_ns)])[:, 0]

    def finish(self, effects: Floats, signatures: Floats, static: int) -> tuple[Floats, Floats]:
        """Update the mean. Returns the `effects` (state, column) at the end of the block, and a matrix for b̂.

        If the open faults have the sizes f, then b̂ is that matrix times [−f, 1]. The first `static` nuisance
        parameters are the phases of clocks, which `Ensembles.add` treats differently.
        """
        estimate = self._estimate
        whitened = self.gain.factor.whiten(np.column_stack([signatures, self.innovation_ns]))
        fitted = self.marginal.fit(whitened)
        gained = estimate.covariance.gain_times(self.gain, whitened) + self.spread @ fitted
        estimate.mean = self._transition.of(estimate.mean[:, None])[:, 0] + gained[:, -1]
        for columns, is_static in ((self.spread[:, :static], True), (self.spread[:, static:], False)):
            if columns.size:
                estimate.ensembles.add(columns, is_static)
        return self._transition.of(effects) - gained[:, :-1], self.marginal.root @ fitted


def transition_of(layout: Layout, densities: Floats, walks: Floats, span: int, renewed: Floats) -> Transition:
    """F and Q over `span` epochs. The fraction `renewed` (state,) of a unit variance is replaced by new noise."""
    model, states = layout.model, layout.states
    clocks = layout.clock_blocks()
    clocks = clocks[states["measured"][clocks[:, PHASE]]]
    process = np.maximum(states["process"], 0)
    markov = states["process"] >= CLOCK_STATES
    decay = np.where(markov, model.transitions[span, :, 0, 0][process], np.sqrt(1.0 - renewed))
    noise = np.where(markov, densities * model.accumulated_noise[span, :, 0, 0][process], span * walks + renewed)
    clock_noise = densities[clocks[:, :CLOCK_STATES]] @ model.accumulated_noise[span, :CLOCK_STATES].reshape(
        CLOCK_STATES, -1
    )
    clock_noise = clock_noise.reshape(-1, CLOCK_STATES, CLOCK_STATES)
    return Transition(clocks, model.transitions[span, 0], clock_noise, decay, noise * states["measured"])


def unmeasured(layout: Layout, points: np.ndarray) -> Ints:
    """The states that these normal points are the first to measure."""
    new = np.zeros(len(layout.states), bool)
    new[layout.slots.state[points["channel"]]] = True
    new[NOTHING] = False
    return np.flatnonzero(new & ~layout.states["measured"])


def first_comparisons(layout: Layout, datum: Ints, points: np.ndarray) -> tuple[list[Ints], Ints]:
    """The sets of clocks whose common phase these points first make observable, and each clock's new datum.

    When several sets are joined, one keeps its phase. That is the set of system time if there is one, or else the
    largest.
    """
    channels = layout.channels[points["channel"]]
    channels = channels[(channels["kind"] != Kind.UWP) & (channels["kind"] != Kind.CARRIER)]
    node = np.append(datum, SYSTEM_TIME) + 1
    a, b = node[channels["a"]], node[channels["b"]]
    if np.all(a == b):
        return [], datum
    sizes = np.bincount(node)
    sizes[0] = len(node)
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    root = np.argsort(rank)[groups(len(sizes), rank[a], rank[b], a != b)[rank]]
    moved = np.flatnonzero(root != np.arange(len(root)))
    return [np.flatnonzero(node[:-1] == each) for each in moved], root[node[:-1]] - 1
