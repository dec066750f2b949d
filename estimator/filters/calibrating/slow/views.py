"""Quantities that are linear in the slow stage's states, carried over the epochs of the coming block."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.samples import SYSTEM_TIME
from estimator.filters.calibrating.model.sources import OWN_FAMILY, SIGNAL_FAMILIES, Model
from estimator.filters.calibrating.slow.channel_rows import ambiguity_of
from estimator.filters.calibrating.slow.kalman import UNTOUCHED, Belief
from estimator.filters.calibrating.slow.states import States
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place_kernel


class View(NamedTuple):
    """One quantity for each member at each epoch: `coefficients` on its `states`, plus noise that is yet to come."""

    states: Ints  # (member, term)
    coefficients: Floats  # (epoch, term)
    noise_ns2: Floats  # (epoch, member)

    def plus(self, other: "View", sign: float = 1.0) -> "View":
        return View(
            np.concatenate([self.states, other.states], axis=1),
            np.concatenate([self.coefficients, sign * other.coefficients], axis=1),
            self.noise_ns2 + sign**2 * other.noise_ns2,
        )

    def mean(self, state: Floats) -> Floats:
        """(epoch, member), as is the variance."""
        return self.coefficients @ state[self.states].T

    def variance(self, covariance: Floats) -> Floats:
        own = covariance[self.states[:, :, None], self.states[:, None, :]]
        return between(self.coefficients, own, self.coefficients) + self.noise_ns2

    def at_start(self, columns: Floats) -> Floats:
        """(member, column) from (state, column)."""
        return self.coefficients[0] @ columns[self.states]

    def known(self, belief: Belief) -> Flags:
        """(member,) whether it is free of every diffuse direction."""
        if not belief.diffuse.size:
            return np.ones(len(self.states), bool)
        return np.all(np.abs(self.at_start(belief.diffuse)) < UNTOUCHED, axis=1)

    def with_group(self, other: "View", covariance: Floats, group: Ints, share: Floats) -> Floats:
        """(member, term, other's term) between its states, and the mean of the other's over its `group`."""
        found = np.zeros((*self.states.shape, other.states.shape[1]))
        _add_with_group(found, covariance, self.states, other.states, group, share)
        return found


class Views(NamedTuple):
    model: Model
    states: States
    span: int

    def of(self, family: str, members: Ints, scales: Floats | None = None) -> View:
        """A member that has no states yet is at zero, with the variance of its prior."""
        path = self.model.paths[family]
        outputs = path.outputs[: self.span + 1]
        places = self.states.index(family, members, path.size)
        scales = np.ones((len(members), 1)) if scales is None else scales
        noise_ns2 = path.variances[:, : self.span + 1].T @ scales.T
        unborn = ~places.any(axis=1)
        if unborn.any():
            noise_ns2 += between(outputs, path.priors, outputs) @ (scales.T * unborn)
        return View(places, outputs, noise_ns2)

    def offset(self, satellites: Ints) -> View:
        """Signal time less the clock."""
        return reduce(View.plus, [self.of(family, satellites) for family in SIGNAL_FAMILIES])

    def beside_clocks(self, channels: np.ndarray, own: Ints, runs: Ints) -> View:
        """What the channels `own`, which are of one kind, measure besides clocks."""
        kind = channels["kind"][own[0]]
        view = self.of("ambiguity", ambiguity_of(own, runs))
        if channels["b"][own[0]] == SYSTEM_TIME:
            view = view.plus(self.of("offset", channels["a"][own]), self.model.offset_seen_on_board)
        return view.plus(self.of(OWN_FAMILY[kind], own)) if kind in OWN_FAMILY else view


def between(left: Floats, covariances: Floats, right: Floats) -> Floats:
    """(epoch, member) of left[epoch]·covariances[member]·right[epoch]."""
    products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
    return products @ covariances.reshape(len(covariances), products.shape[1]).T


def group_means(values: Floats, group: Ints, share: Floats) -> Floats:
    """For each member along the first axis, the sum over its group of `share` times the values."""
    flat = np.ascontiguousarray(values).reshape(len(group), math.prod(values.shape[1:]))
    totals = np.zeros(flat.shape)
    _add_by_group(totals, flat, group, share)
    return totals[group].reshape(values.shape)


@in_place_kernel
def _add_by_group(totals: Floats, values: Floats, group: Ints, share: Floats) -> None:
    for member, row in enumerate(values):
        for column, value in enumerate(row):
            totals[group[member], column] += share[member] * value


@in_place_kernel
def _add_with_group(found: Floats, covariance: Floats, states: Ints, others: Ints, group: Ints, share: Floats) -> None:
    for member in range(len(states)):
        for term in range(states.shape[1]):
            row = covariance[states[member, term]]
            for fellow in range(len(others)):
                if group[fellow] == group[member]:
                    for other in range(others.shape[1]):
                        found[member, term, other] += share[fellow] * row[others[fellow, other]]
