"""Linear random processes, from which the whole model is put together. Time is counted in epochs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from estimator.support.arrays import Floats


@dataclass(frozen=True)
class Process:
    """x ← transition·x + noise at every epoch. A measurement sees output·x. The sum of two has the states of both."""

    transition: Floats
    noise: Floats
    prior: Floats
    output: Floats

    def __add__(self, other: "Process") -> "Process":
        if not (len(self) and len(other)):
            return self if len(self) else other
        return Process(
            block_diag(self.transition, other.transition),
            block_diag(self.noise, other.noise),
            block_diag(self.prior, other.prior),
            np.concatenate([self.output, other.output]),
        )

    def __len__(self) -> int:
        return len(self.output)


def fixed(prior: Floats) -> Process:
    """States that never move. They exist even with no variance, so that they can be set free later."""
    size = len(prior)
    return Process(np.eye(size), np.zeros((size, size)), prior, np.eye(1, size)[0])


NOTHING = fixed(np.zeros((0, 0)))


def constant(variance: float, walk: float = 0.0) -> Process:
    """`walk` is the variance that it gains in an epoch."""
    if not (variance or walk):
        return NOTHING
    return Process(np.eye(1), np.array([[walk]]), np.array([[variance]]), np.ones(1))


def gauss_markov(variance: float, time_constant: float) -> Process:
    if not variance:
        return NOTHING
    gained = -variance * np.expm1(-2.0 / time_constant)
    return Process(np.exp([[-1.0 / time_constant]]), np.array([[gained]]), np.array([[variance]]), np.ones(1))


def cycle(variance: float, period: float, renewed_per_cycle: float) -> Process:
    """A sinusoid of unknown phase and this mean square, of which a share is drawn afresh in each cycle."""
    if not variance:
        return NOTHING
    angle, renewed = 2.0 * np.pi / period, -np.expm1(-renewed_per_cycle / period)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return Process(np.sqrt(1.0 - renewed) * turn, variance * renewed * np.eye(2), variance * np.eye(2), np.eye(2)[0])


class Path(NamedTuple):
    """A process over the epochs of a block: what its first state and its noise each contribute.

    With transition Φ, output h, and noise Q_c for each component c, the noise gathered by epoch e has covariance
    N_c(e) = Σ_{k<e} Φᵏ Q_c Φᵏᵀ. The outputs at epochs i ≤ j then share h Φʲ⁻ⁱ N_c(i) hᵀ.

    Each member of a family has its own `scales` (member, component), which multiply both noise and prior.
    """

    transitions: Floats  # (epoch, state, state) Φᵉ
    outputs: Floats  # (epoch, state) h Φᵉ
    priors: Floats  # (component, state, state)
    noises: Floats  # (component, epoch, state, state) N_c(e)
    with_output: Floats  # (component, epoch, state) N_c(e) hᵀ
    variances: Floats  # (component, epoch) h N_c(e) hᵀ
    covariances: Floats  # (component, epoch, epoch) between outputs; with no epochs if there is no noise

    @property
    def size(self) -> int:
        return self.outputs.shape[1]


def path_of(components: list[Process], longest: int) -> Path:
    """The components share their transition and output. Epochs run from 0 to `longest`."""
    step = components[0].transition
    output = components[0].output
    added = np.array([each.noise for each in components])
    transitions = np.empty((longest + 1, *step.shape))
    transitions[0] = np.eye(len(step))
    noises = np.zeros((len(components), *transitions.shape))
    for epoch in range(longest):
        transitions[epoch + 1] = step @ transitions[epoch]
        noises[:, epoch + 1] = step @ noises[:, epoch] @ step.T + added
    outputs = output @ transitions
    with_output = noises @ output
    epochs = longest + 1 if added.any() else 0
    covariances = np.zeros((len(components), epochs, epochs))
    for epoch in range(epochs):
        later = with_output[:, epoch] @ outputs[: epochs - epoch].T
        covariances[:, epoch, epoch:] = later
        covariances[:, epoch:, epoch] = later
    priors = np.array([each.prior for each in components])
    return Path(transitions, outputs, priors, noises, with_output, with_output @ output, covariances)


def covariance_with_end(path: Path, span: int) -> Floats:
    """(component, epoch, state) between the noise in the output at each epoch, and that in the state at `span`."""
    return (path.with_output[:, : span + 1].swapaxes(0, 1) @ path.transitions[span::-1].mT).swapaxes(0, 1)
