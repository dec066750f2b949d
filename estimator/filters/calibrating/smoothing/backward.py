"""The backward pass of a smoother over kalman.py's steps (Durbin and Koopman, sections 4.4 and 5.3)."""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.slow.kalman import Gain, Stage
from estimator.support.arrays import Floats
from estimator.support.symmetric import mirror


class Hindsight(NamedTuple):
    """What later measurements say of a belief with covariance P and diffuse part U·d.

    The state moves by P·score + U·solved, and its covariance becomes
    P − P·information·P + P·coupling·Uᵀ + (that)ᵀ + U·solved_covariance·Uᵀ.
    """

    score: Floats
    information: Floats
    solved: Floats
    coupling: Floats
    solved_covariance: Floats
    never: Floats  # (direction, any) combinations of d that nothing ever measured

    def before(self, states: int, directions: int) -> "Hindsight":
        """Of the belief before any more states and diffuse directions were put after these."""
        x = slice(states)
        d = slice(directions)
        parts = self.score[x], self.information[x, x], self.solved[d], self.coupling[x, d], self.solved_covariance[d, d]
        return Hindsight(*parts, self.never[d])

    def variances(self, prior: Floats, with_state: Floats, reach: Floats) -> Floats:
        """Of quantities A·x, from diag(A·P·Aᵀ), A·P and A·U."""
        learnt = np.einsum("ij,ij->i", with_state @ self.information, with_state)
        solved = np.einsum("ij,ij->i", 2.0 * with_state @ self.coupling + reach @ self.solved_covariance, reach)
        return prior - learnt + solved


def no_hindsight(states: int, directions: int) -> Hindsight:
    information = np.zeros((states, states))
    coupling = np.zeros((states, directions))
    nothing = np.zeros((directions, directions))
    return Hindsight(np.zeros(states), information, np.zeros(directions), coupling, nothing, np.eye(directions))


def step_back(after: Hindsight, stage: Stage, gain: Gain) -> tuple[Hindsight, Floats]:
    """From the end of a block to its start. Also returns the score of each measurement."""
    transition = stage.transition.transposed()
    design = stage.design.transposed()
    kalman = gain.gain
    row_score = gain.weight @ gain.unexplained - kalman @ after.score

    def carried(columns: Floats) -> Floats:
        """(transition − kalmanᵀ·design)ᵀ·columns."""
        return transition @ columns - design @ (kalman @ columns)

    weighted = kalman @ after.information
    half = design @ (0.5 * design.after(gain.weight + weighted @ kalman.T) - transition.after(weighted))
    information = transition.around(after.information)
    mirror(information)
    information += half
    information += half.T

    with_next = gain.solved_with_next
    seen = gain.seen
    unseen = gain.unseen
    informed = after.information @ with_next.T
    mixed = seen @ with_next @ after.coupling @ unseen.T
    own = seen @ (gain.solution_covariance - with_next @ informed) @ seen.T
    before = Hindsight(
        score=transition @ after.score + design @ row_score,
        information=information,
        solved=seen @ (gain.solution + with_next @ after.score) + unseen @ after.solved,
        coupling=-(design @ gain.solver.T + carried(informed)) @ seen.T + carried(after.coupling) @ unseen.T,
        solved_covariance=own + mixed + mixed.T + unseen @ after.solved_covariance @ unseen.T,
        never=unseen @ after.never,
    )
    return before, row_score
