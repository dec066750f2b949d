"""One block of a fleet's links: what they say of each clock and of themselves, and what is left for the slow stage.

In an ensemble the fast stage solves for the clocks' differences from the links alone, with no prior. So its path for
each clock is a measurement, and each clock's own filter can take it as one.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.faults.parts import EVERY, Part
from estimator.filters.calibrating.fleet import ensembles
from estimator.filters.calibrating.fleet.bank import Bank, Measured, Term
from estimator.filters.calibrating.fleet.link_errors import IN_LOOPS, LinkErrors, Residuals
from estimator.filters.calibrating.model.clock import BIAS, RATE
from estimator.filters.calibrating.model.samples import RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow.channel_rows import Means, level_weights, slowness
from estimator.filters.calibrating.slow.learning import Learning
from estimator.filters.calibrating.slow.stage import Block, Slow
from estimator.filters.calibrating.slow.views import group_means
from estimator.support.arrays import Flags, Floats, Ints

_WRONG_SQUARE = 25.0
_NEGLIGIBLE = 0.1  # of an ensemble's noise in a block
_MOST_NEW_CLOCKS = 300


class Followed(NamedTuple):
    """What the fast stage made of a block."""

    strayed_ns: Floats  # (epoch, satellite)
    own_ns2: Floats  # (satellite,) variance of that against its ensemble, at the end
    solved: Flags  # (channel,) whether it could be used
    place: Ints  # (satellite,) in an order that puts linked clocks close


def _admitted(slow: Slow, block: Block, place: Ints) -> Flags:
    """(channel,) whether the slow stage has room for its clocks.

    A new clock has all its own states until it joins an ensemble, so a large fleet starts a few hundred at a time.
    """
    if len(place) <= _MOST_NEW_CLOCKS:
        return np.ones(len(block.channels), bool)
    ends = np.column_stack([block.channels["a"], block.channels["b"]])
    heard = np.union1d(ends[block.on], ends[block.means.points["channel"]])
    heard = heard[heard != SYSTEM_TIME]
    new = heard[~slow.states.has("clock", heard)]
    waiting = new[np.argsort(place[new])][_MOST_NEW_CLOCKS:]
    return ~np.isin(ends[:, 0], waiting) & ~np.isin(ends[:, 1], waiting)


class LinkBlock:
    """Arrays are by channel, or by satellite."""

    def __init__(
        self, model: Model, slow: Slow, clocks: Bank, links: LinkErrors, block: Block, followed: Followed
    ) -> None:
        owner = slow.states.owner
        self._model = model
        self._owner = owner
        self._clocks = clocks
        self._links = links
        self._block = block
        self._a = block.channels["a"]
        self._b = block.channels["b"]
        self._link = self._b != SYSTEM_TIME
        self._linked = np.bincount(owner)[owner] > 1
        self._inside = self._link & (owner[self._a] == owner[self._b])
        self._fresh = self._link & (block.channels["run"] != links.constants["run"])
        self._admitted = _admitted(slow, block, followed.place)
        self._solved = self._inside & followed.solved
        self._left_ns2 = np.maximum(followed.own_ns2, RESOLUTION_NS**2) * self._linked
        self._ends_ns2 = self._left_ns2[self._a] + self._link * self._left_ns2[self._b]
        self._single = (block.faults["part"] == Part.CLOCK) & (block.faults["member"] != EVERY)
        self._steps = block.faults[self._single]
        self._share = ensembles.shares(model, owner, clocks, block.scales, self._steps)
        self._clock_ns = self._paths(followed.strayed_ns[: block.span + 1])
        error_ns, self._harmonics_ns2 = links.predict(model, block.span)
        self._known_ns = error_ns + self._clock_ns[:, self._a] - self._link * self._clock_ns[:, self._b]
        self._take_means(slow.learning.scale("link"))

    def _paths(self, strayed_ns: Floats) -> Floats:
        """(epoch, satellite) each clock against its ensemble."""
        block = self._block
        clock_ns = self._model.paths["clock"].outputs[: block.span + 1] @ self._clocks.mean.T
        clock_ns += strayed_ns - group_means(strayed_ns.T, self._owner, self._share).T
        for step in self._steps:
            clock_ns[max(int(step["onset"] - block.start), 0) :, step["member"]] += (
                step["step_ns"] * self._linked[step["member"]]
            )
        return clock_ns

    def _take_means(self, scale: float) -> None:
        """Each link's last mean, if it is of its present run, and neither clock has stepped since.

        `scale` is of the links' errors that have no state.
        """
        block = self._block
        points = block.means.points
        channel = points["channel"]
        steady_from = np.maximum(block.steady_from[self._a], block.steady_from[self._b])[channel]
        used = (
            self._link[channel] & (points["run"] == block.channels["run"][channel]) & (points["first"] >= steady_from)
        )
        channel = channel[used]
        weights = np.zeros((len(self._a), block.span + 1))
        weights[channel] = block.means.weights[used]
        value_ns, slow = np.zeros((2, len(self._a)))
        value_ns[channel] = points["value_ns"][used]
        slow[channel] = slowness(self._model, points[used], block.channels)
        self._unmodelled_ns2 = scale * self._model.unmodelled_ns2[block.channels["kind"]] * slow
        noise_ns2 = np.full(len(self._a), np.inf)
        noise_ns2[channel] = np.maximum(block.white_ns2[used] + self._unmodelled_ns2[channel], RESOLUTION_NS**2)
        self._measured = Measured(weights, value_ns, noise_ns2)
        self._residual_ns = value_ns - np.einsum("ce,ec->c", weights, self._known_ns)
        self._noise_ns2 = noise_ns2 + np.einsum("ce,ec->c", weights, self._harmonics_ns2) * slow

    def screen(self, learning: Learning) -> Flags:
        """The links whose loops do not close, each the worst at both its ends. Their constants are given up."""
        variance_ns2 = self._noise_ns2 + self._links.constants["variance_ns2"] + self._ends_ns2
        tested = self._inside & ~self._fresh
        squares = np.where(tested, self._residual_ns**2 / variance_ns2, 0.0)
        worst = np.zeros(len(self._owner))
        for end in (self._a, self._b):
            np.maximum.at(worst, end, squares * self._solved)
        learning.nudge(
            "link", squares / np.where(self._solved, IN_LOOPS, 1.0), tested * self._unmodelled_ns2 / variance_ns2
        )
        return (squares > _WRONG_SQUARE) & (squares >= np.maximum(worst[self._a], worst[self._b]))

    def for_slow_stage(self) -> Block:
        """Receivers, and links between groups, less all that is known here."""
        block = self._block
        channel = block.means.points["channel"]
        kept = (self._admitted & (~self._link | (~self._inside & ~self._fresh)))[channel]
        points, weights = block.means.only(kept)
        channel = channel[kept]
        link = self._link[channel]
        points["value_ns"] -= np.einsum("pe,ep->p", weights, self._known_ns[:, channel])
        points["run"] *= ~link
        lasting_ns2 = (self._links.constants["variance_ns2"] + self._harmonics_ns2[-1])[channel]
        lasting_ns2 += self._ends_ns2[channel] * np.where(link, 1.0, slowness(self._model, points, block.channels))

        # The slow stage cannot tell a step of one clock of an ensemble, so it gets no downlink ahead of the links.
        adrift = np.flatnonzero(self._linked & (block.monitored < block.start + block.span))
        between = self._link & ~self._inside & block.on & self._admitted
        scales = group_means(block.scales, self._owner, self._share**2)
        return block._replace(
            on=block.on & ~self._link,
            means=Means(points, weights),
            white_ns2=block.white_ns2[kept] + lasting_ns2,
            faults=self._ensembles_faults(scales),
            blind=np.vstack([block.blind, np.column_stack([adrift, block.monitored[adrift], adrift + np.inf])]),
            steady_from=np.where(self._linked, -np.inf, block.steady_from),
            scales=scales,
            needed=np.append(self._a[between], self._b[between]),
            known_ns=self._clock_ns,
            known_ns2=self._left_ns2,
        )

    def _ensembles_faults(self, scales: Floats) -> np.ndarray:
        """An ensemble shares in a step if it has no steady clock to hold it."""
        model = self._model
        faults = self._block.faults.copy()
        shared = self._single.copy()
        shared[shared] = self._linked[self._steps["member"]]
        satellite = faults["member"][shared]
        faults["part"][shared] = Part.GROUP
        faults["member"][shared] = self._owner[satellite]
        faults["step_ns"][shared] = 0.0
        for name in ("step_ns2", "ramp_ns2"):
            faults[name][shared] *= self._share[satellite] ** 2
        gain_ns2 = faults["step_ns2"] + faults["ramp_ns2"] * model.longest**2
        kept = faults["part"] != Part.LINK
        kept[shared] = gain_ns2[shared] > _NEGLIGIBLE * scales[satellite] @ model.paths["clock"].variances[:, -1]
        return faults[kept]

    def learn_links(self, wrong: Flags, common: Floats, learning: Learning) -> None:
        """After the slow stage, whose bias and rate for each clock's ensemble, `common`, tell how groups differ."""
        block = self._block
        apart = common[self._a] - common[self._b]
        early_s = (block.span - self._measured.weights @ np.arange(block.span + 1)) * self._model.step_s
        value_ns = self._residual_ns - (apart[:, BIAS] - early_s * apart[:, RATE])
        noise_ns2 = self._noise_ns2 + self._ends_ns2 * ~self._solved
        learnt = self._inside & ~self._fresh & ~wrong
        self._links.learn_constants(Residuals(value_ns, np.where(learnt, noise_ns2, np.inf), self._solved))
        anew = (self._fresh | wrong) & np.isfinite(noise_ns2) & self._admitted
        noise_ns2 += wrong * value_ns**2
        self._links.set_constants(anew, Residuals(value_ns, noise_ns2, self._solved), block.channels["run"])
        self._learn_noise(*self._links.learn_harmonics(self._model, block, self._measured, self._steps), learning)

    def _learn_noise(self, innovation_ns: Floats, variance_ns2: Floats, learning: Learning) -> None:
        """Of each clock, from the mean innovation of its links. Half of a link's is taken as that clock's."""
        count = len(self._owner)
        inside = np.flatnonzero(self._inside & ~self._fresh & np.isfinite(variance_ns2))
        ends = np.append(self._a[inside], self._b[inside])
        weights = np.tile(1.0 / variance_ns2[inside], 2)
        least_ns2 = np.full(count, np.inf)
        np.minimum.at(least_ns2, ends, 1.0 / weights)
        total = np.maximum(np.bincount(ends, weights, count), 1e-300)
        mean_ns = np.bincount(ends, weights * np.append(innovation_ns[inside], -innovation_ns[inside]), count) / total
        mean_ns2 = (least_ns2 + 1.0 / total) / 2.0
        added_ns2 = self._block.scales @ self._model.paths["clock"].variances[:, self._block.span]
        learning.nudge("clock", mean_ns**2 / mean_ns2, added_ns2 / mean_ns2, np.arange(count))

    def learn_clocks(self) -> None:
        model = self._model
        block = self._block
        path = model.paths["clock"]
        for step in self._steps[self._linked[self._steps["member"]]]:
            self._clocks.step(np.array([step["member"]]), 1.0, step, block.start, model.step_s)
        means = block.means.only(self._solved[block.means.points["channel"]])
        ends = self._a[means.points["channel"]], self._b[means.points["channel"]]
        weights = level_weights(ends, means, block.steady_from, np.ones_like(self._linked))
        variance_ns2 = np.where(self._linked & weights.any(axis=1), self._left_ns2, np.inf)
        measured = Measured(weights, np.einsum("se,es->s", weights, self._clock_ns), variance_ns2)
        self._clocks.advance([Term(path, self._linked[:, None] * block.scales)], measured, model.step_s)
        self._clocks.measure_bias(path.outputs[0], self._clock_ns[-1], variance_ns2)
