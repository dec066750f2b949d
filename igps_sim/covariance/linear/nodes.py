"""The instants at which the analysis is made."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.support.arrays import Flags, Floats, Ints

_FINE_SPACING_S = 120.0
# The gaps of a warm-up grow with their time before hour 0. On four systems, this changed the bound by 1.3 % at most.
_AGE_PER_GAP = 16
_MOST_STRIDES = 4


@dataclass(frozen=True)
class Nodes:
    """Every `stride`-th epoch from hour 0, and any `marks`. Each stands for the epochs nearest to it.

    The nodes of a warm-up are never refined, and the earlier ones are further apart. Only what the estimator learns
    there matters, and not how its error rises and falls between them.
    """

    epochs: int  # with those of the warm-up
    step_s: float
    stride: int
    warm_up_epochs: int = 0
    warm_up_stride: int = 1
    marks: tuple[int, ...] = ()  # further epochs, at which the error changes abruptly

    def spaced(self, spacing_s: float) -> "Nodes":
        """At most `spacing_s` apart, and up to a fifth closer if the last then falls nearer the end."""
        steps = self.epochs - self.warm_up_epochs - 1
        widest = max(min(int(spacing_s / self.step_s), steps), 1)
        stride = min(range(widest, int(0.8 * widest), -1), key=lambda stride: steps % stride)
        return replace(self, stride=stride, warm_up_stride=max(stride, self.warm_up_stride))

    def halved(self, fine: bool) -> "Nodes":
        """At most half as far apart, and closer still if they must be fine."""
        spacing_s = self.spacing_s / 2.0
        return self.spaced(min(spacing_s, _FINE_SPACING_S) if fine else spacing_s)

    def __len__(self) -> int:
        return len(self.epoch)

    @cached_property
    def epoch(self) -> Ints:
        ages = [0]
        while ages[-1] < self.warm_up_epochs:
            gap = min(max(ages[-1] // _AGE_PER_GAP, self.warm_up_stride), _MOST_STRIDES * self.warm_up_stride)
            ages.append(min(ages[-1] + gap, self.warm_up_epochs))
        run = np.arange(self.warm_up_epochs, self.epochs, self.stride)
        return np.unique(np.concatenate([self.warm_up_epochs - np.array(ages), run, np.array(self.marks, np.int64)]))

    @cached_property
    def gap(self) -> Ints:
        """(node,) the epochs since the node before. The first has the usual number."""
        return np.diff(self.epoch, prepend=-self.stride)

    @property
    def in_run(self) -> slice:
        """Those from hour 0 on."""
        return slice(int(np.searchsorted(self.epoch, self.warm_up_epochs)), None)

    @property
    def spacing_s(self) -> float:
        """The usual one, after the warm-up."""
        return self.stride * self.step_s

    @property
    def time_s(self) -> Floats:
        return self.epoch * self.step_s

    @property
    def fine(self) -> bool:
        """Whether they are so much closer than a pass is long that they can follow a clock through one."""
        return self.spacing_s <= _FINE_SPACING_S

    def position(self, time_s: Floats) -> Floats:
        """Of each instant, counted in nodes: 2.5 is halfway from node 2 to node 3."""
        known_s = np.append(self.time_s, self.time_s[-1] + self.spacing_s)
        return np.interp(time_s, known_s, np.arange(len(known_s)))

    def place(self, time_s: Floats) -> tuple[Ints, Flags]:
        """The node that takes a measurement made at each instant, and whether the instant is no later than it.

        Fine nodes take what came since the last. Coarse ones take what is nearest, which halves the error in time.
        """
        position = self.position(time_s)
        node = np.minimum(np.ceil(position) if self.fine else np.round(position), len(self) - 1).astype(np.int64)
        return node, time_s <= self.time_s[node]

    @property
    def _first_nearest(self) -> Ints:
        """(node,) the first of the epochs that are nearest to each."""
        return np.maximum(self.epoch - self.gap // 2, 0)

    @property
    def precedes_its_node(self) -> Flags:
        """(epoch,) whether the nearest node is later."""
        epoch = np.arange(self.epochs)
        return epoch < self.epoch[np.searchsorted(self._first_nearest, epoch, "right") - 1]

    def sums(self, values: NDArray[Any]) -> Floats:
        """(..., node) from (..., epoch), over the epochs nearest to each node."""
        return np.add.reduceat(values, self._first_nearest, axis=-1, dtype=float)

    def weights(self, first_epoch: int) -> Floats:
        """(node,) for the mean, from this epoch on, of a quantity that runs straight between the nodes."""
        share, whole = np.modf(self.position(np.arange(first_epoch, self.epochs) * self.step_s))
        before = whole.astype(np.int64)
        after = np.minimum(before + 1, len(self) - 1)
        return (np.bincount(before, 1.0 - share, len(self)) + np.bincount(after, share, len(self))) / len(before)
