"""One Kalman update: the mean, the covariance and the effects of the open faults go from a block's start to its end.

Some parameters of a block are certain to exist but have no useful prior: the phase of a clock that is compared with
another for the first time, the ambiguity of a new arc, and a step that has been decided on. With their signatures G
and effects M, each is estimated from the whitened innovations by least squares (de Jong, 1991):

    b̂ = (GᵀS⁻¹G + B⁻¹)⁻¹ GᵀS⁻¹ν        x′ += M′ b̂        P′ += M′ cov(b̂) M′ᵀ        M′ = F M − K G

So a clock may start a second away, and no variance is ever larger than the data make it.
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

_RESIDUAL_TOLERANCE = 1e-7  # a signature of which less than this is left, in amplitude, is taken to be rounding


class NuisanceParameters(NamedTuple):
    """Parameters that are certain to exist."""

    signatures: Floats  # (point, parameter)
    effects: Floats  # (state, parameter), at the block's start
    priors: Floats  # (parameter,) variances; infinite for no prior


class Marginalisation(NamedTuple):
    """The QR decomposition of [whitened signatures; B^−½], for parameters that are estimated and then marginalised."""

    basis: Floats  # Q (row + parameter, parameter)
    root: Floats  # R⁻¹, of which the product with its transpose is cov(b̂)

    @classmethod
    def of(cls, whitened: Floats, priors: Floats) -> "Marginalisation":
        if not len(priors):
            return cls(np.zeros((len(whitened), 0)), np.zeros((0, 0)))
        packed, reflectors = lapack.dgeqrf(np.vstack([whitened, np.diag(priors**-0.5)]), lwork=64 * len(priors))[:2]
        root = lapack.dtrtri(np.triu(packed[: len(priors)]))[0]
        return cls(lapack.dorgqr(packed, reflectors, lwork=64 * len(priors))[0], root)

    def fit(self, whitened: Floats) -> Floats:
        """R·b̂ for each column."""
        return self.basis[: len(whitened)].T @ whitened

    def rest(self, whitened: Floats) -> Floats:
        """What the parameters leave of these columns."""
        if not len(self.root):
            return whitened
        rest = -self.basis @ self.fit(whitened)
        rest[: len(whitened)] += whitened
        visible = np.sum(rest**2, axis=0) > _RESIDUAL_TOLERANCE**2 * np.sum(whitened**2, axis=0)
        visible[-1] = True  # the last column is always the innovations
        return rest * visible


class StateEstimate:
    """The mean and the covariance of the state, with no open fault in them."""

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
    """Creating it advances the covariance. `finish` then moves the mean and any effects of faults."""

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
        self.spread = moved @ self.marginal.root  # its product with its transpose is what P′ gains
        self.weight = self.gain.weight  # S⁻¹, with the certain parameters marginalised
        if len(nuisance.priors):
            factor = self.gain.factor
            factor.subtract_square(self.weight, factor.solve_whitened(self.marginal.basis[: len(whitened)]))

    def whiten(self, columns: Floats) -> Floats:
        return self.marginal.rest(self.gain.factor.whiten(columns.copy()))

    def solve(self, values_ns: Floats) -> Floats:
        """S⁻¹·values, with the certain parameters marginalised. `weight` has too few entries for this product."""
        return self.gain.factor.solve_whitened(self.whiten(values_ns[:, None])[: len(values_ns)])[:, 0]

    def finish(self, effects: Floats, signatures: Floats, static: int) -> tuple[Floats, Floats]:
        """Returns the `effects` (state, column) at the block's end, and b̂ as a linear function of [−b, 1].

        The first `static` certain parameters are the phases of clocks. See Ensembles.add.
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


def transition_of(layout: Layout, densities: Floats, span: int, renewed: Floats) -> Transition:
    """Over `span` epochs. Each state also keeps only the fraction 1 − `renewed` (state,) of its variance."""
    model, states = layout.model, layout.states
    clocks = layout.clock_blocks()
    clocks = clocks[states["measured"][clocks[:, PHASE]]]
    process = np.maximum(states["process"], 0)
    markov = states["process"] >= CLOCK_STATES
    decay = np.where(markov, model.transitions[span, :, 0, 0][process], np.sqrt(1.0 - renewed))
    noise = np.where(
        markov, densities * model.accumulated_noise[span, :, 0, 0][process], span * states["walk"] + renewed
    )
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
    """The sets of clocks whose common phase these points are the first to measure, and each clock's datum afterwards.

    Of the sets that are joined, one keeps its phase: that of system time, or else the largest.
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
