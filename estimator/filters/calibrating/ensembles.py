"""The assignment of states to the dense covariance, and the ensemble method for large fleets.

Links usually measure the differences between clocks far better than anything measures their common time. In a large
fleet, each linked group therefore has only one clock in the dense covariance D. This is its ensemble, a weighted mean
of its clocks. Each clock's deviation from the ensemble, and each link's error, has a small block in L. covariance.py
defines D and L.
"""

import math

import numpy as np

from estimator.assumptions import Assumptions
from estimator.filters.calibrating.covariance import NOWHERE, Covariance, CovarianceArrays, Gain
from estimator.filters.calibrating.layout import Layout
from estimator.filters.calibrating.matrices import ROUNDING, BandedNetwork, add_square, square_root
from estimator.filters.calibrating.model import CLOCK_STATES, NEVER, PHASE, RATE, RESOLUTION_NS, Kind, Pool
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import kernel
from estimator.support.errors import warn
from estimator.support.numerics import groups

LINK_FAMILIES = ("in_plane", "cross_plane", "ambiguity")
FEWEST_FOR_ENSEMBLES = 36  # up to this many linked satellites, the exact filter is as fast
MOST_EXACT = 150  # with this many linked satellites, the exact filter takes about a minute for a day of data
_LOOPS_A_SATELLITE = 0.25  # the method calibrates links by closed loops, and a full grid has one per satellite (chosen)
_LINK_OVER_REFERENCE = 0.5  # up to this ratio of link error to reference error, the method costs under 3 % in accuracy
# The range of a link's slow error. With rubidium clocks, 1 to 2.8 give the same accuracy, but 1 leaves false alerts.
_LINK_RANGE_SIGMAS = 2.0
_FEWEST_ROWS = 100  # in a block of the innovation matrix. Smaller blocks lose more time in calls than they save.
_COLUMNS_AT_ONCE = 256  # limits the memory that a change of the covariance takes, and does not affect results


def _link_error_ns(assumed: Assumptions, link_factor: float) -> float:
    """The typical systematic error of a link. `link_factor` is the adapted factor on its assumed variance."""
    return math.sqrt(link_factor) * (assumed.in_plane_systematic_ns + assumed.cross_plane_systematic_ns) / 2.0


def is_worthwhile(layout: Layout, on: Flags, exact_satellites: int | None, link_factor: float) -> bool:
    """Whether to switch to the ensemble method, given the links that are `on`. It warns if that will cost accuracy."""
    channels = layout.channels
    satellites = len(layout.members["clock"])
    if satellites <= (exact_satellites or FEWEST_FOR_ENSEMBLES):
        return False
    group = groups(satellites, channels["a"].copy(), channels["b"].copy(), on)
    members = np.bincount(group)
    linked = int(members.max())
    links = np.sum(on & (channels["kind"] != Kind.UWP) & (group[channels["a"]] == members.argmax()))
    meshed = links - (linked - 1) >= _LOOPS_A_SATELLITE * linked

    # Where links take turns, clocks are strongly correlated with their neighbours, and L cannot represent that.
    meshed &= bool(np.all(channels["interval"][on] < 1.5) and np.all(channels["latest"][on] > channels["first"][on]))
    # L also cannot separate a clock's thermal cycle from its links' periodic errors. The error would be 10 % larger.
    suitable = meshed and layout.members["clock"].shape[1] == CLOCK_STATES

    model = layout.model
    assumed = model.assumed
    half_pass_s = model.pass_epochs * model.step_s / 2.0
    reference_ns = math.sqrt(assumed.pass_error_ns**2 + assumed.downlink_noise_ns**2 / half_pass_s)  # at 1 Hz
    if np.any(channels["open"] & (channels["kind"] == Kind.RECEIVER) & (channels["latest"] != NEVER)):
        reference_ns = min(reference_ns, assumed.onboard_wander_ns)
    harmless = _link_error_ns(assumed, link_factor) <= _LINK_OVER_REFERENCE * reference_ns
    if linked <= (exact_satellites or (FEWEST_FOR_ENSEMBLES if harmless and suitable else MOST_EXACT)):
        return False
    if not harmless:
        warn(
            f"with {linked} satellites linked, `calibrating` uses its faster method. That method makes less use of "
            "downlinks and receivers to calibrate the links. Here the links are not much more accurate than those "
            "measurements, so the error may be 25 % larger than with the exact filter. "
            "For the exact filter, raise the option exact_satellites."
        )
    return True


class Ensembles:
    """Maintains the places of states in D. In the exact filter, it only gives every new state a place of its own."""

    def __init__(self, layout: Layout, covariance: Covariance) -> None:
        self._noise_ns2: Floats = np.zeros(0)
        self._layout = layout
        self._covariance = covariance

    @property
    def in_use(self) -> bool:
        return self._layout.large_fleet

    def take_over(self, priors: Floats, on: Flags) -> None:
        """Switch from the exact filter. The mean is kept, and as much of the covariance as E D Eᵀ + L can hold."""
        layout, covariance = self._layout, self._covariance
        layout.large_fleet = True
        measured = layout.states["measured"][layout.members["clock"][:, PHASE]]
        clocks = layout.clock_blocks()[measured]
        covariance.begin(clocks, priors)
        layout.states["measured"][clocks] = True
        self._regroup(self._groups(on, measured), static=True, changed=measured)
        covariance.uncentred[layout.members["network"]] = True

    def begin(self, states: Ints, priors: Floats, on: Flags) -> None:
        """Add these states to the covariance. New clocks that are linked to each other start as one ensemble."""
        layout, covariance = self._layout, self._covariance
        new = np.zeros(len(layout.states), bool)
        new[states] = True
        layout.states["measured"][states] = True
        clocks = layout.clock_blocks()
        if (fresh := new[clocks[:, PHASE]]).any():
            covariance.begin(clocks[fresh], priors)
            self._place(np.flatnonzero(fresh), self._groups(on & self.in_use, fresh)[fresh])
            new[clocks[fresh]] = False
        for blocks in self._links():
            covariance.begin(blocks[new[blocks[:, 0]]], priors)
            new[blocks] &= not self.in_use
        alone = np.flatnonzero(new)
        single = alone[covariance.block[alone] == 0]
        covariance.begin(single[:, None], priors)
        covariance.place[alone] = covariance.new_places(len(alone))
        covariance.weight[alone] = 1.0

    def split(self, on: Flags) -> None:
        """Before an update, split any ensemble whose parts are no longer linked."""
        if self.in_use:
            channels = self._layout.channels
            place = self._covariance.place[self._layout.clock_blocks()[:, PHASE]]
            self._regroup(self._groups(on & (place[channels["a"]] == place[channels["b"]]), place != NOWHERE))

    def join(self, on: Flags) -> None:
        """After an update, which has measured their difference, merge the ensembles that these links connect."""
        if self.in_use:
            place = self._covariance.place[self._layout.clock_blocks()[:, PHASE]]
            self._regroup(self._groups(on, place != NOWHERE), static=True)

    def arrange(self, points: np.ndarray, network: BandedNetwork) -> tuple[Ints, list[int]]:
        """An order of these normal points that makes S block tridiagonal with a border, and the edges of the blocks.

        The links within ensembles come first, sorted by the place in `network` of their earlier end. Two links that
        share a clock differ in that place by less than the network's bandwidth, so they fall in the same block or in
        adjacent ones.
        """
        layout, covariance = self._layout, self._covariance
        channels = layout.channels[["a", "b", "kind"]][points["channel"]]
        a, b = channels["a"], channels["b"]
        ensemble = covariance.place[layout.members["clock"][:, PHASE]]
        inner = (channels["kind"] <= Kind.UWP) & (ensemble[a] == ensemble[b])
        alone = (covariance.weight[layout.slots.state] == 1.0) & (layout.slots.sign != 0.0)
        inner &= ~alone.any(axis=1)[points["channel"]]
        if not inner.any():
            return np.argsort(channels["kind"] > Kind.UWP, kind="stable"), [0]
        width = max(network.band.shape[1], _FEWEST_ROWS * len(ensemble) // np.count_nonzero(inner))
        block = np.where(inner, np.minimum(network.place[a], network.place[b]) // width, len(ensemble))
        return np.argsort(block, kind="stable"), np.cumsum(np.bincount(block[inner])).tolist()

    def _links(self) -> list[Ints]:
        """For each family of links, the states of its members as (link, term)."""
        layout = self._layout
        tables = [(layout.members[family], len(layout.members[family])) for family in LINK_FAMILIES]
        return [own[(own[:, 0] > 0) & (layout.channels["kind"][:count] <= Kind.UWP)] for own, count in tables]

    def _groups(self, on: Flags, among: Flags) -> Ints:
        """(satellite,) the linked group of each, counting only links between the satellites `among`."""
        a, b = self._layout.channels["a"].copy(), self._layout.channels["b"].copy()
        return groups(len(among), a, b, on & among[a] & among[b])

    def _place(self, satellites: Ints, group: Ints) -> None:
        """Give each group of these satellites new places, with equal weights."""
        clocks = self._layout.clock_blocks()[satellites]
        _, number, members = np.unique(group, return_inverse=True, return_counts=True)
        places = self._covariance.new_places(len(members) * clocks.shape[1]).reshape(len(members), -1)
        self._covariance.place[clocks] = places[number]
        self._covariance.weight[clocks] = 1.0 / members[number, None]
        self._covariance.uncentred[clocks] = True

    def _regroup(self, group: Ints, static: bool = False, changed: Flags | None = None) -> None:
        """Make each `group` an ensemble. See `_add` for `static`.

        The part of D that is correlated with the changed ensembles is removed as a square root, and added again under
        the new places.
        """
        covariance = self._covariance
        clocks = self._layout.clock_blocks()
        place = covariance.place[clocks[:, PHASE]]
        together = np.unique(place * len(group) + group, return_inverse=True)[1]
        count = np.bincount(together)[together]
        if changed is None:
            changed = (place != NOWHERE) & ((np.bincount(place)[place] != count) | (np.bincount(group)[group] != count))
        if not changed.any():
            return
        links = np.concatenate([blocks.ravel() for blocks in self._links()])
        moved = np.concatenate([clocks[changed].ravel(), links[covariance.place[links] != NOWHERE]])
        places = np.unique(covariance.place[moved])
        columns = square_root(covariance.dense, places)
        add_square(covariance.dense, -1.0, columns.T)
        before = covariance.place.copy()
        covariance.dense[places] = covariance.dense[:, places] = 0.0
        covariance.place[moved] = NOWHERE
        covariance.weight[moved] = 0.0
        self._place(np.flatnonzero(changed), group[changed])
        self.weigh(columns[before[clocks[:, :CLOCK_STATES]]])
        for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
            self._add(columns[before, first : first + _COLUMNS_AT_ONCE], static)
        covariance.uncentred[moved] = not static
        covariance.clear(places)

    def weigh(self, added: Floats | None = None, noise_ns2: Floats | None = None) -> None:
        """Set each clock's weight in its ensemble to the inverse variance of its prediction over a whole block.

        `added` (clock, 4, any) are columns that are about to be added to the covariance. `noise_ns2` (clock,) is the
        process noise of a block, which is kept for later calls.
        """
        if noise_ns2 is not None:
            self._noise_ns2 = noise_ns2
        if not self.in_use:
            return
        covariance = self._covariance
        clocks = self._layout.clock_blocks()
        ahead = self._layout.model.transitions[-1, 0, PHASE]
        local = covariance.local[clocks[:, :CLOCK_STATES], :CLOCK_STATES]
        variance_ns2 = np.maximum(local @ ahead @ ahead, 0.0) + self._noise_ns2 + RESOLUTION_NS**2
        if added is not None:
            variance_ns2 += np.sum((ahead[1:] @ added[:, 1:]) ** 2, axis=1)
        place = covariance.place[clocks[:, PHASE]]
        weight = 1.0 / variance_ns2 / np.bincount(place, 1.0 / variance_ns2)[place]
        weight = np.where(np.bincount(place)[place] == 1, 1.0, np.minimum(weight, np.nextafter(1.0, 0.0)))
        covariance.weight[clocks] = (weight * (place != NOWHERE))[:, None]

    def settle(self, gain: Gain) -> None:
        """Complete an update, so that each block of L is the posterior covariance of a deviation from its ensemble.

        Take a clock with the prior V, the weight w and the columns Uᵢ of U. Its ensemble has V̄ = Σ w²V and Ū = Σ wU.
        Then

            L = (1 − 2w) V + V̄ − (Uᵢ − Ū)ᵀ S⁻¹ (Uᵢ − Ū)
        """
        if not self.in_use:
            return
        covariance = self._covariance
        clocks = self._layout.clock_blocks()
        weight = covariance.weight[clocks[:, PHASE]]
        clocks = clocks[(weight > 0.0) & (weight < 1.0)]
        size = clocks.shape[1]
        _, leaders, number = np.unique(covariance.place[clocks[:, PHASE]], return_index=True, return_inverse=True)
        places = covariance.place[clocks[leaders]]
        weight = covariance.weight[clocks[:, :1, None]]
        prior = covariance.local[clocks, :size]
        common = np.zeros((len(places), size, size))
        np.add.at(common, number, weight**2 * prior)

        column = np.full(len(covariance.place), -1)  # each state's column of Ū
        column[clocks] = size * number[:, None] + np.arange(size)
        row, slot = np.nonzero(column[gain.state] >= 0)
        state = gain.state[row, slot]
        mean = np.zeros((len(gain.state), places.size))
        np.add.at(mean, (row, column[state]), covariance.weight[state] * gain.local[row, slot])
        weighted = gain.factor.solve_whitened(gain.factor.whiten(mean.copy()))
        by_ensemble = len(mean), len(places), size
        common -= np.einsum("rgi,rgj->gij", mean.reshape(by_ensemble), weighted.reshape(by_ensemble))
        # The subtraction loses precision in proportion to the prior over the links' noise. That rounding error is added
        # to L, so that L stays positive.
        lost = np.minimum(ROUNDING / 10.0 * prior[:, :1, :1] * gain.weight.diagonal().max(initial=0.0), 0.1)
        covariance.local[clocks, :size] = (1.0 - 2.0 * weight + lost) * prior + common[number]
        _condition(covariance.parts, covariance.weight, gain.state, gain.local, gain.weight, weighted, column)

    def add_fictitious_noise(self, densities: Floats, link_factor: float, span_s: float) -> None:
        """Keep the frequencies of very stable clocks from becoming overconfident. `densities` is (state,).

        L drops the correlation between a clock's frequency and the slow errors of its links, so each update takes the
        same link error for new information. The clock's own noise normally makes the filter forget that mistake. Where
        it does not, each deviation from an ensemble gets enough random-walk frequency noise q to move the phase by the
        range 2σ of a link's error in one orbit T, so q T³ / 3 = (2σ)². The ensemble's own clock gets none.
        """
        if self.in_use:
            model, covariance = self._layout.model, self._covariance
            rates = self._layout.members["clock"][:, RATE]
            rates = rates[(covariance.weight[rates] > 0.0) & (covariance.weight[rates] < 1.0)]
            range_ns = _LINK_RANGE_SIGMAS * _link_error_ns(model.assumed, link_factor)
            needed = 3.0 * range_ns**2 / (model.orbit_epochs * model.step_s) ** 3
            covariance.local[rates, RATE] += np.maximum(needed - densities[rates], 0.0) * span_s

    def fade_link_errors(self, priors: Floats, fraction: float) -> None:
        """Forget this fraction of what the data have shown about the links' errors. `priors` is (state,).

        L drops the correlations between the errors of different links, so their estimates become overconfident. A link
        that returns from a gap would then be named as failed. Each eigenvalue λ of a block, in units of the prior,
        therefore moves towards 1 by the fraction times λ (1 − λ).
        """
        layout, covariance = self._layout, self._covariance
        for family in ("in_plane", "cross_plane", "network") if self.in_use else ():
            blocks = layout.members[family][:, [term.pool == Pool.LINK_ERROR for term in layout.model.families[family]]]
            blocks = blocks[np.all(layout.states["measured"][blocks] & (covariance.weight[blocks] < 1.0), axis=1)]
            entries = blocks[:, :, None], covariance.term[blocks][:, None, :]
            scale = np.sqrt(priors[blocks][:, :, None] * priors[blocks][:, None, :]) + RESOLUTION_NS**4
            values, vectors = np.linalg.eigh(covariance.local[entries] / scale)
            added = fraction * np.maximum(values * (1.0 - values), 0.0)
            covariance.local[entries] += scale * (vectors * added[:, None, :] @ vectors.mT)

    def add(self, columns: Floats, static: bool = False) -> None:
        """P += columns·columnsᵀ, where `columns` is (state, any). See `_add` for `static`."""
        self.weigh(columns[self._layout.clock_blocks()[:, :CLOCK_STATES]])
        for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
            self._add(columns[:, first : first + _COLUMNS_AT_ONCE], static)

    def _add(self, columns: Floats, static: bool) -> None:
        """Add columns·columnsᵀ to P: the ensemble means go to D, and the deviations to L.

        When links first compare two clocks, the error d of each clock's phase comes from the links' constant biases. It
        is `static`, which means that no link can reduce it. No measurement changes if d is moved from the clock to its
        offset and to the constants of its channels. The offsets are in D, so d keeps its correlations there.
        """
        layout, covariance = self._layout, self._covariance
        dense = covariance.to_places(columns)
        if self.in_use:
            rest = columns - dense[covariance.place]
            clocks = layout.clock_blocks()
            if static:
                error = np.vstack([rest[clocks[:, PHASE]], np.zeros(columns.shape[1])])
                own = np.flatnonzero(layout.channels["open"] & (layout.channels["kind"] <= Kind.RECEIVER))
                channels = layout.channels[own]
                fraction = np.where(channels["kind"] == Kind.RECEIVER, 1.0 - layout.model.offset_on_board, 1.0)
                rest[layout.own_states(own)] += fraction[:, None] * (error[channels["a"]] - error[channels["b"]])
                rest[layout.members["offset"][:, 0]] += error[:-1]
                rest[clocks[:, PHASE]] = 0.0
                alone = covariance.weight == 1.0
                dense[covariance.place[alone]] += rest[alone]
            for blocks in (clocks, *self._links()):
                blocks = blocks[layout.states["measured"][blocks[:, 0]] & (covariance.weight[blocks[:, 0]] < 1.0)]
                covariance.local[blocks, : blocks.shape[1]] += rest[blocks] @ rest[blocks].mT
        add_square(covariance.dense, 1.0, dense.T)


@kernel
def _condition(
    parts: CovarianceArrays,
    weight: Floats,
    state: Ints,
    through_local: Floats,
    inverse: Floats,
    weighted: Floats,
    column: Ints,
) -> None:
    """Apply the terms of `settle` that contain Uᵢ. `weighted` is S⁻¹Ū. A block's states are in consecutive slots."""
    count, width = state.shape
    earlier = np.full(count * width, -1)  # a linked list: the previous slot at which the same block begins
    latest = np.full(len(weight), -1)
    for row in range(count):
        for slot in range(width):
            first = state[row, slot]
            if first and parts.block[first] == first and weight[first] < 1.0:
                earlier[row * width + slot] = latest[first]
                latest[first] = row * width + slot
    solved = np.empty(parts.local.shape[1])
    for row in range(count):
        for slot in range(width):
            first = state[row, slot]
            if latest[first] < 0:
                continue
            size = 1
            while slot + size < width and parts.block[state[row, slot + size]] == first:
                size += 1
            # This row of S⁻¹(Uᵢ/2 − Ū). Its product with Uᵢ, and the transpose of that, make up the terms.
            for j in range(size):
                solved[j] = -weighted[row, column[first] + j] if column[first] >= 0 else 0.0
            other = latest[first]
            while other >= 0:
                for j in range(size):
                    solved[j] += 0.5 * inverse[row, other // width] * through_local[other // width, other % width + j]
                other = earlier[other]
            for i in range(size):
                for j in range(size):
                    value = through_local[row, slot + i] * solved[j] + through_local[row, slot + j] * solved[i]
                    parts.local[state[row, slot + i], j] -= value
