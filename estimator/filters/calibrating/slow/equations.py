"""A block's measurements, written as sums of processes over its epochs, and turned into one Kalman step."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.samples import joined
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow import assembly
from estimator.filters.calibrating.slow.kalman import Stage
from estimator.filters.calibrating.slow.matrices import Entries, Sparse
from estimator.filters.calibrating.slow.states import Birth, States
from estimator.support.arrays import Floats, Ints

NONE = -1
# What each row measures, by which a fault finds the rows that it reaches. Times are in epochs from the block's start.
ROW = np.dtype(
    [
        *((name, "i8") for name in ("plus", "minus")),  # the satellites whose clocks it adds and subtracts
        *((name, "i8") for name in ("channel", "station", "track")),
        ("count", "i8"),  # of samples
        *((name, "f8") for name in ("first", "mean", "last")),
    ]
)
_BLANK_ROW = np.array([(*[NONE] * 5, 0, 0.0, 0.0, 0.0)], ROW)


def blank_rows(count: int) -> np.ndarray:
    return _BLANK_ROW.repeat(count)


class Terms(NamedTuple):
    """Each adds one member's process to one row, times a factor. All shapes are (term,)."""

    row: Ints
    member: Ints
    factor: Floats


class Layout(NamedTuple):
    """What a block's rows and next states stand for."""

    start: int
    span: int
    step_s: float
    rows: np.ndarray  # of ROW
    next_states: States
    level_time: Floats  # (satellite,) the mean epoch of each level


class Equations:
    """The block runs from epoch `start`, where the states are, over `span` more."""

    def __init__(self, model: Model, states: States, start: int, span: int) -> None:
        self.model = model
        self.states = states.copy()
        self.start = start
        self.span = span
        self.births: list[Birth] = []
        self.scales: dict[str, Floats] = {}  # by family, as (member or 1, component); one where not given
        self._row_count = 0
        self._rows = [blank_rows(0)]
        self._measured: list[Floats] = [np.zeros(0)]
        self._white_ns2: list[Floats] = [np.zeros(0)]
        self._weights: list[Floats] = [np.zeros((0, span + 1))]
        self._sums: dict[str, list[Terms]] = defaultdict(list)
        self._direct: list[tuple[Ints, Ints, Floats]] = []
        self._ended: dict[str, Ints] = {}
        self._renewed: dict[str, tuple[Ints, Floats]] = {}
        self._levels: Floats = np.zeros((0, span + 1))

    def introduce(self, family: str, members: Ints, diffuse: bool = False) -> None:
        """Gives states to those members that have none."""
        path = self.model.paths[family]
        if not (path.size and len(members)):
            return
        known = self.states.has(family, members)
        if known.all():
            return
        new = np.unique(self.states.owners(family, members[~known]))
        places = self.states.add(family, new, path.size)
        covariance = self._scales_of(family, new) @ path.priors.reshape(len(path.priors), -1)
        self.births.append(Birth(places, np.zeros(places.shape), covariance.reshape(*places.shape, -1), diffuse))

    def measure(self, values_ns: Floats, white_ns2: Floats, rows: np.ndarray, weights: Floats | None = None) -> Ints:
        """New rows, each a mean over the epochs with its `weights` (row, epoch). Terms are then added to them."""
        self._rows.append(rows)
        self._measured.append(values_ns)
        self._white_ns2.append(white_ns2)
        self._weights.append(np.zeros((len(rows), self.span + 1)) if weights is None else weights)
        self._row_count += len(rows)
        return np.arange(self._row_count - len(rows), self._row_count)

    def add(self, family: str, row: Ints, member: Ints, factor: Floats | float = 1.0) -> None:
        """Adds a member's process to each row."""
        if len(row) and self.model.paths[family].size:
            self.introduce(family, member)
            self._sums[family].append(Terms(row, self.states.owners(family, member), factor + np.zeros(len(row))))

    def add_states(self, family: str, row: Ints, member: Ints, coefficients: Floats) -> None:
        """Adds states that never move, with `coefficients` (row, place)."""
        if len(row):
            self.introduce(family, member)
            self._direct.append((row, self.states.index(family, member, coefficients.shape[1]), coefficients))

    def end(self, family: str, members: Ints) -> None:
        """These have no states after this block."""
        self._ended[family] = members

    def renew(self, family: str, members: Ints, correlation: Floats) -> None:
        """The next state of each is only so correlated with this one, and otherwise drawn afresh from its prior."""
        self._renewed[family] = (members, correlation)

    def set_levels(self, weights: Floats) -> None:
        """(satellite, epoch): each clock's next `level` is this sum of it. With no weight, it stays as it is."""
        self._levels = weights

    def build(self) -> "System":
        after = self._next_states()
        clocks = self.states.of("clock")
        # The outputs that are sums are consecutive: the levels, and then the measurements.
        self.weights = np.concatenate([self._levels[clocks], *self._weights])
        self.sums = {family: self._sums_of(family, len(clocks)) for family in {"clock", *self._sums}}
        parts = self._assembled(after, len(clocks))

        linear = [parts.linear.entries()]
        for row, places, coefficients in self._direct:
            linear.append(Entries(after.count + row.repeat(places.shape[1]), places.ravel(), coefficients.ravel()))
        staying = clocks[~self.weights[: len(clocks)].any(axis=1)]
        new, old = (each.index("level", staying)[:, 0] for each in (after, self.states))
        linear.append(Entries(new, old, np.ones(len(staying))))

        with_level = parts.among_sums[:, : len(clocks)]
        row, level = np.nonzero(with_level)
        of_levels = Entries(parts.first_sum + row, parts.first_sum + level, with_level[row, level])
        noise = parts.among_sums[len(clocks) :, len(clocks) :]
        noise[np.diag_indices(len(noise))] += np.concatenate(self._white_ns2)
        level_time = self._levels @ np.arange(self.span + 1.0)
        return System(
            layout=Layout(self.start, self.span, self.model.step_s, joined(*self._rows), after, level_time),
            count=self.states.count,
            births=self.births,
            measured=np.concatenate(self._measured),
            linear=_together(linear),
            with_next=_together([parts.noise.entries(), of_levels]),
            noise=noise,
        )

    def _scales_of(self, family: str, members: Ints) -> Floats:
        if family not in self.scales:
            return np.ones((len(members), len(self.model.paths[family].priors)))
        return self.scales[family].take(members, axis=0, mode="clip")

    def _next_states(self) -> States:
        after = States(owner=self.states.owner)
        for family, members in sorted(self.states.members.items()):
            if len(self._ended.get(family, ())):
                members = np.setdiff1d(members, self._ended[family], assume_unique=True)
            if len(members) and family != "level":
                after.add(family, members, self.model.paths[family].size)
        after.add("level", self.states.of("clock"), 1)
        return after

    def _sums_of(self, family: str, levels: int) -> assembly.Sums:
        parts = [terms._replace(row=levels + terms.row) for terms in self._sums.get(family, [])]
        if family == "clock":
            parts.append(Terms(np.arange(levels), self.states.of("clock"), np.ones(levels)))
        row, member, factor = map(np.concatenate, zip(*parts, strict=True))
        order = member.argsort(kind="stable")
        return assembly.Sums(self.states.of(family).searchsorted(member[order]), row[order], factor[order])

    def _assembled(self, after: States, levels: int) -> assembly.Assembly:
        paths = self.model.paths
        room = sum(places.size * places.shape[1] for places in self.states.places.values())
        room += sum(2 * len(sums.member) * paths[family].size for family, sums in self.sums.items())
        among_sums = np.zeros((len(self.weights), len(self.weights)))
        parts = assembly.Assembly(
            self.weights,
            assembly.reach_of(self.weights),
            after.count - levels,
            after.count,
            assembly.room_for(room),
            assembly.room_for(room),
            among_sums,
        )
        for family, members in self.states.members.items():
            if family == "level" or not len(members):
                continue
            correlation = np.ones(len(members))
            if family in self._renewed:
                renewed, values = self._renewed[family]
                correlation[members.searchsorted(renewed)] = values
            next_places = after.index(family, members, paths[family].size)
            own = assembly.Members(
                self.states.places[family], next_places, correlation, self._scales_of(family, members)
            )
            assembly.add_transitions(parts, paths[family], own)
            if family in self.sums:
                assembly.add_sums(parts, paths[family], own, self.sums[family])
        return parts


class System(NamedTuple):
    """A block's matrices, to which more states can still be added. Outputs are the next states, and then the rows."""

    layout: Layout
    count: int  # type: ignore[assignment]  # of states at its start, the newly born included
    births: list[Birth]
    measured: Floats
    linear: Entries  # (output, state)
    with_next: Entries  # (output, next state) the covariance of the noise
    noise: Floats  # (row, row)

    def with_effects(self, places: Ints, effects: Floats) -> "System":
        """These states also add `effects` (output, state)."""
        output, column = np.nonzero(effects)
        return self._replace(linear=_together([self.linear, Entries(output, places[column], effects[output, column])]))

    def with_shocks(self, effects: Floats, means: Floats, variances: Floats) -> "System":
        """Independent amounts that act in this block alone, each through its column of `effects` (output, shock)."""
        if not len(means):
            return self
        places = self.count + np.arange(len(means))
        born = Birth(places[:, None], means[:, None], variances[:, None, None])
        return self.with_effects(places, effects)._replace(count=self.count + len(means), births=[*self.births, born])

    def stage(self) -> Stage:
        after = self.layout.next_states.count
        transition, design = Sparse.of(self.linear, (after + len(self.measured), self.count)).split(after)
        row, column, value = self.with_next
        own = row < after
        state_noise = Entries(row[own], column[own], value[own])
        cross_noise = Entries(row[~own] - after, column[~own], value[~own])
        return Stage(transition, design, self.measured, state_noise, cross_noise, self.noise)


def _together(parts: list[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))
