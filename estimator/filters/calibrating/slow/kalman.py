"""One Kalman step over a block, for any linear model. It knows nothing of clocks.

Measurements are sums over the block, so their noise is correlated with the state's. Quantities with no prior, such as
a new clock's bias, are kept apart from the covariance and solved for exactly when measurements first reach them
(the exact diffuse filter: Durbin and Koopman, Time Series Analysis by State Space Methods, chapter 5).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from estimator.filters.calibrating.slow.matrices import Entries, Rows, Sparse, add_square
from estimator.support.arrays import Floats
from estimator.support.compiled import in_place_kernel
from estimator.support.symmetric import mirror

UNTOUCHED = 1e-7  # coefficients of diffuse directions are of order one, so anything below this is rounding
INVISIBLE = 1e-9  # share of a signature's information that rounding leaves when diffuse directions have absorbed it
_ROUNDING = 1e-12  # of a covariance, relative to its largest term


@dataclass
class Belief:
    """state = mean + error + diffuse·d + sensitivity·b. Nothing is known of d, and b are faults not yet decided on."""

    mean: Floats  # (state,)
    covariance: Floats  # (state, state) of the error
    diffuse: Floats  # (state, direction)
    sensitivity: Floats  # (state, fault)


class Stage(NamedTuple):
    """next state = F·state + q, and measured = H·state + v."""

    transition: Sparse  # F (next state, state)
    design: Sparse  # H (row, state)
    measured: Floats  # (row,)
    state_noise: Entries  # Q = cov(q, q)
    cross_noise: Entries  # C = cov(v, q)
    noise: Floats  # R = cov(v, v)


class Gain(NamedTuple):
    """What a smoother needs of a step. In the comments ν is the innovation, and d = seen·g + unseen·h."""

    gain: Floats  # (row, next state)
    weight: Floats  # the inverse covariance of ν, less what went into solving for g
    unexplained: Floats  # ν, less what ĝ accounts for
    seen: Floats
    unseen: Floats
    solver: Floats  # ĝ = solver·ν
    solution: Floats  # ĝ
    solution_covariance: Floats
    solved_with_next: Floats  # covariance of the error of ĝ with that of the next state


class Innovation:
    """How a block's measurements differ from what was believed, and the update that follows.

    With no diffuse directions, for the mean x and covariance P:

        ν = z − H x         S = H P Hᵀ + R = L Lᵀ         G = L⁻¹ (H P Fᵀ + C)
        x′ = F x + Gᵀ L⁻¹ ν         P′ = F P Fᵀ + Q − Gᵀ G

    Diffuse directions that H reaches are fitted to ν by least squares. What that spends of ν is taken out of `weight`,
    which is otherwise S⁻¹, and the error of the fit is added to P′.
    """

    def __init__(self, belief: Belief, stage: Stage) -> None:
        self.belief = belief
        self.stage = stage
        self.value = stage.measured - stage.design @ belief.mean
        self._with_state = stage.design @ belief.covariance
        covariance = stage.design.after(self._with_state)
        covariance += stage.noise
        _allow_for_rounding(covariance, stage.design.rows, belief.covariance)
        self.variance = covariance.diagonal().copy()
        self._whiten, self.weight = _inverse_root(covariance)

        reach = stage.design @ belief.diffuse
        self._seen, self._unseen = _split_directions(reach)
        self._reach = reach @ self._seen
        self._spent = self._reach
        self._solve = np.zeros((0, 0))
        self._solver = self._reach.T
        if self._reach.size:
            self._spent, triangle = np.linalg.qr(self._whiten @ self._reach)
            self._solve = solve_triangular(triangle, np.eye(len(triangle)))
            used = self._spent.T @ self._whiten
            self.weight -= used.T @ used
            self._solver = self._solve @ used
        self.freedom = len(self.value) - len(self._solve)
        self.unexplained = self.less_diffuse(self.value)

    def less_diffuse(self, values: Floats) -> Floats:
        """`weight` ignores the difference, but a clock may start a second away, and rounding would pass for a fault."""
        return values - self._reach @ (self._solver @ values) if self._reach.size else values

    def testable(self, signatures: Floats) -> Floats:
        """(row, column) less the diffuse directions. One that they absorb is zero, and not what rounding leaves."""
        if not self._reach.size:
            return signatures
        left = self.less_diffuse(signatures)
        weights = 1.0 / self.variance
        return left * (weights @ left**2 > INVISIBLE * (weights @ signatures**2))

    def update(self, fault_rows: Floats | None = None, fault_states: Floats | None = None) -> Belief:
        """The belief at the end of the block.

        A unit of each fault adds `fault_rows` (row, fault) to ν, and `fault_states` (next state, fault) to the error
        of F x. The filter answers it as it answers ν, and what is left is the new sensitivity (Friedland, 1969).
        """
        belief = self.belief
        stage = self.stage
        self._learnt = stage.transition.after(self._with_state)
        stage.cross_noise.add_to(self._learnt)
        if len(self.value):  # whitened in place
            blas.dtrmm(1.0, self._whiten.T, self._learnt.T, side=1, overwrite_b=True)
        moved = stage.transition @ belief.diffuse
        self._moved = moved @ self._seen
        self._returned = self._spent.T @ self._learnt - (self._moved @ self._solve).T

        covariance = stage.transition.around(belief.covariance)
        stage.state_noise.add_to(covariance)
        add_square(covariance, -1.0, self._learnt)
        add_square(covariance, 1.0, self._returned)
        mirror(covariance)
        mean = stage.transition @ belief.mean + self._correction(self.value)
        sensitivity = np.zeros((len(mean), 0))
        if fault_rows is not None and fault_states is not None:
            sensitivity = fault_states - self._correction(fault_rows)
        return Belief(mean, covariance, moved @ self._unseen, sensitivity)

    def _correction(self, values: Floats) -> Floats:
        correction = self._learnt.T @ (self._whiten @ self.less_diffuse(values))
        return correction + self._moved @ (self._solver @ values) if self._reach.size else correction

    def gain(self) -> Gain:
        """After `update`."""
        return Gain(
            gain=self._whiten.T @ (self._learnt - self._spent @ self._returned),
            weight=self.weight,
            unexplained=self.unexplained,
            seen=self._seen,
            unseen=self._unseen,
            solver=self._solver,
            solution=self._solver @ self.value,
            solution_covariance=self._solve @ self._solve.T,
            solved_with_next=-self._solve @ self._returned,
        )


def _inverse_root(covariance: Floats) -> tuple[Floats, Floats]:
    """The inverse of its lower Cholesky factor, and its own inverse. It is overwritten."""
    if not len(covariance):
        return covariance, covariance
    factor, failed = lapack.dpotrf(covariance.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the innovations' covariance is not positive definite")
    upper = lapack.dtrtri(factor, overwrite_c=True)[0]
    inverse = lapack.dlauum(upper)[0].T
    mirror(inverse)
    return upper.T, inverse


def _split_directions(reach: Floats) -> tuple[Floats, Floats]:
    """Combinations of the diffuse directions that the measurements reach, and those that they do not."""
    if not reach.any():
        return np.zeros((reach.shape[1], 0)), np.eye(reach.shape[1])
    _, sizes, directions = np.linalg.svd(reach, full_matrices=len(reach) < reach.shape[1])
    rank = int(np.sum(sizes > UNTOUCHED))
    return directions[:rank].T, directions[rank:].T


@in_place_kernel
def _allow_for_rounding(innovations: Floats, design: Rows, covariance: Floats) -> None:
    """Each variance gains a trace of (Σ |Hᵢⱼ| √Pⱼⱼ)², the size of the terms that cancel in it."""
    for row in range(len(innovations)):
        magnitude = 0.0
        for entry in range(design.starts[row], design.starts[row + 1]):
            column = design.columns[entry]
            magnitude += abs(design.values[entry]) * np.sqrt(abs(covariance[column, column]))
        innovations[row, row] += _ROUNDING * magnitude**2
