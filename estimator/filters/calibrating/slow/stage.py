"""The end of a block: write its equations, test it for faults, learn from it, and update every state."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.faults.block_window import BlockWindow, Closed, Tested
from estimator.filters.calibrating.faults.candidates import Circumstances, is_unseen_step
from estimator.filters.calibrating.faults.findings import new_findings
from estimator.filters.calibrating.faults.parts import EVERY, Finding, Part, Scene, Signatures, code_of
from estimator.filters.calibrating.model.clock import WALK, WHITE
from estimator.filters.calibrating.model.samples import NEVER, SYSTEM_TIME
from estimator.filters.calibrating.model.sources import SIGNAL_FAMILIES, Model
from estimator.filters.calibrating.slow.channel_rows import ChannelRows, Means, add_channels, level_weights
from estimator.filters.calibrating.slow.downlink_rows import Context, DownlinkRows, add_downlinks
from estimator.filters.calibrating.slow.equations import NONE, Equations, System
from estimator.filters.calibrating.slow.kalman import Belief, Innovation
from estimator.filters.calibrating.slow.learning import LARGEST_SQUARE, Learning, tests_of
from estimator.filters.calibrating.slow.prediction import groups_of
from estimator.filters.calibrating.slow.states import States, with_births, without
from estimator.filters.calibrating.slow.tracks import Tracks
from estimator.support.arrays import Flags, Floats, Ints, blanked

_FREED = 25.0  # a step's size is found afresh here, so its prior is this much wider than the fast stage's
_SIZE_AWAITED_S = 900.0  # a step that only downlinks see is reported when its size is clear, or after this long


class Block(NamedTuple):
    """A block's measurements, and what the fast stage made of them. Times are in epochs."""

    start: int
    span: int
    channels: np.ndarray
    on: Flags  # at its end
    means: Means
    white_ns2: Floats  # (mean,)
    downlinks: np.ndarray
    faults: np.ndarray  # that have been decided on
    blind: Floats  # (span, 3) satellite, from and to: its clock may have stepped at any time in between
    cuts: Floats  # at which something may have happened to any downlink
    steady_from: Floats  # (satellite,) in the block: only its means from then on make its level; −∞ for all
    figures: np.ndarray  # by satellite, as are the rest
    scales: Floats  # (satellite, component)
    monitored: Floats  # as in Circumstances
    unwatched: Flags  # whether no channel has ever measured it
    needed: Ints  # clocks that get their states now, even if nothing measures them
    known_ns: Floats | None = None  # (epoch, satellite) a part of each clock that fleet/ follows
    known_ns2: Floats | None = None  # its error


class Update(NamedTuple):
    """What was done in a block."""

    equations: Equations
    system: System
    signatures: Signatures
    tested: Tested
    closed: Closed
    findings: list[Finding]
    nis: float


def nothing_known() -> Belief:
    return Belief(np.zeros(1), np.zeros((1, 1)), np.zeros((1, 0)), np.zeros((1, 0)))


@dataclass
class Slow:
    belief: Belief = field(default_factory=nothing_known)  # as if no open candidate were true
    states: States = field(default_factory=States)
    tracks: Tracks = field(default_factory=Tracks)
    window: BlockWindow = field(default_factory=BlockWindow)
    learning: Learning = field(default_factory=Learning)
    calibrated: Flags = field(default_factory=lambda: np.zeros(0, bool))  # (station,)
    holdover_ns: Floats = field(default_factory=lambda: np.zeros(0))  # (station,) when last seen
    seen: Floats = field(default_factory=lambda: np.zeros(0))  # (satellite,) the time of its last measurement

    def enrol(self, satellites: Ints, stations: Ints, calibrated: Flags) -> None:
        self.calibrated = blanked(self.calibrated, stations)
        self.calibrated[stations] = calibrated
        self.holdover_ns = blanked(self.holdover_ns, stations)
        self.seen = blanked(self.seen, satellites, NEVER)
        self.learning.enrol(satellites, stations)
        self.tracks.noise.enrol(stations)

    def forget(self, members: dict[str, Ints], parts: dict[Part, Ints]) -> None:
        """These members of families lose their states, and these parts their faults."""
        window = self.window
        gone = np.concatenate([code_of(part, own) for part, own in parts.items()])
        self.belief = window.keep(self.belief, ~np.isin(window.codes(), gone))
        ended = np.isin(code_of(window.ramps["part"], window.ramps["member"]), gone)
        self.states, self.belief = without(self.states, self.belief, members | {"ramp": window.ramps["number"][ended]})
        window.ramps = window.ramps[~ended]

    def downlink_white_ns2(self, model: Model) -> float:
        return model.assumed.downlink_noise_ns**2 * self.learning.scale("downlink")

    def station_priors_ns2(self, model: Model) -> Floats:
        return np.where(self.calibrated, model.assumed.calibration_ns, model.assumed.station_bias_ns) ** 2

    def update(self, model: Model, block: Block) -> Update:
        equations, channel_rows, downlink_rows = self._equations(model, block)
        system = equations.build()
        group = self.states.owner if len(self.states.owner) else groups_of(block.channels, block.on, len(self.seen))
        signatures = Signatures(Scene(model, system.layout, block.channels, group))
        system = self._with_known_faults(system, signatures, equations.states, block)
        innovation = Innovation(with_births(self.belief, system.births), system.stage())

        stations = equations.states.of("station")
        new_stations = stations[~self.states.has("station", stations)]
        circumstances = Circumstances(
            block.figures, self.seen, block.monitored, new_stations, self.calibrated, innovation.variance
        )
        tested = self.window.test(innovation, signatures, circumstances)
        self._learn(model, block, equations, innovation, tested, channel_rows, downlink_rows)
        self._note_times(system.layout.rows, block.start)

        self.states = system.layout.next_states.copy()
        moved = innovation.stage.transition @ innovation.belief.sensitivity
        fault_states = tested.effects[: self.states.count].copy()
        fault_states[:, : moved.shape[1]] += moved
        belief = innovation.update(tested.rows, fault_states)
        now = block.start + block.span
        findings = new_findings(self.window, now, _SIZE_AWAITED_S / model.step_s)
        self._doubt_the_model(block, findings)
        self.belief, closed = self.window.close(belief, self.states, now, model.step_s)
        nis = (
            tested.residual @ innovation.weight @ tested.residual / innovation.freedom if innovation.freedom else np.nan
        )
        return Update(equations, system, signatures, tested, closed, findings, float(nis))

    def _doubt_the_model(self, block: Block, findings: list[Finding]) -> None:
        """Clocks that are never adjusted seldom fail. Each one that seems to is a sign that their noise is too low."""
        failed = [each.member for each in findings if each.part == Part.CLOCK and each.certain and each.member != EVERY]
        count = np.sum(block.unwatched[failed] & (block.figures["step_ns"][failed] == 0.0))
        self.learning.nudge("unwatched", np.full(count, LARGEST_SQUARE), np.ones(count))

    def _equations(self, model: Model, block: Block) -> tuple[Equations, ChannelRows, DownlinkRows]:
        learning = self.learning
        equations = Equations(model, self.states, block.start, block.span)
        equations.scales = {
            "clock": block.scales,
            "station": self.station_priors_ns2(model)[:, None],
            "wander": learning.scales("wander")[:, None],
            "track": np.array([[learning.scale("pass"), learning.scale("tilt")]]),
            "ripple": np.array([[learning.scale("ripple")]]),
        }
        stepped = block.faults["member"][(block.faults["part"] == Part.CLOCK) & (block.faults["member"] != EVERY)]
        equations.introduce("clock", np.concatenate([block.needed, stepped]), diffuse=True)
        channel_rows = add_channels(equations, block.channels, block.means, block.white_ns2, learning.scale("link"))
        context = Context(
            blind=block.blind * [1.0, model.step_s, model.step_s],
            cuts_s=block.cuts * model.step_s,
            white_ns2=self.downlink_white_ns2(model),
            holdover_ns=self.holdover_ns,
            between_ns2=between_epochs_ns2(block.scales, model.step_s),
            unwatched=block.unwatched,
            clock_ns=block.known_ns,
            clock_ns2=np.zeros(len(self.seen)) if block.known_ns2 is None else block.known_ns2,
        )
        downlink_rows = add_downlinks(equations, self.tracks, block.downlinks, context)
        for family in SIGNAL_FAMILIES:
            equations.introduce(family, equations.states.of("clock"))
        equations.set_levels(self._level_weights(block))
        return equations, channel_rows, downlink_rows

    def _level_weights(self, block: Block) -> Floats:
        """A clock whose channels are on, but had no turn in this block, keeps the level that they last measured."""
        a = self.states.owners("level", block.channels["a"])
        b = np.where(block.channels["b"] == SYSTEM_TIME, SYSTEM_TIME, self.states.owners("level", block.channels["b"]))
        held = np.zeros(len(self.seen) + 1, bool)
        held[a[block.on]] = held[b[block.on]] = True
        kept = held[:-1] & self.states.has("level", np.arange(len(self.seen)))
        channel = block.means.points["channel"]
        return level_weights((a[channel], b[channel]), block.means, block.steady_from, kept)

    def _with_known_faults(self, system: System, signatures: Signatures, states: States, block: Block) -> System:
        if len(self.window.ramps):
            system = system.with_effects(*self.window.ramp_effects(signatures, states))
        faults = block.faults
        if not len(faults):
            return system
        # An earlier block may have taken in some of one that began before this.
        step_ns2 = _FREED * faults["step_ns2"] + faults["step_ns"] ** 2 * (faults["onset"] <= block.start)
        means = np.column_stack([faults["step_ns"], np.zeros(len(faults))]).ravel()
        variances = np.column_stack([step_ns2, faults["ramp_ns2"]]).ravel()
        return system.with_shocks(signatures.of(faults["part"], faults["member"], faults["onset"]), means, variances)

    def _note_times(self, rows: np.ndarray, start: int) -> None:
        for column in ("plus", "minus"):
            own = rows[column] != NONE
            np.maximum.at(self.seen, rows[column][own], start + rows["last"][own])

    def _learn(
        self,
        model: Model,
        block: Block,
        equations: Equations,
        innovation: Innovation,
        tested: Tested,
        channel_rows: ChannelRows,
        downlink_rows: DownlinkRows,
    ) -> None:
        states = equations.states
        learning = self.learning
        by_state, by_row = tests_of(innovation, tested.residual)

        def nudge(name: str, places: Ints, own_ns2: Floats, members: Ints | None = None) -> None:
            learning.nudge(name, by_state.squares[places], by_state.information[places] * own_ns2, members)

        def blame(name: str, part: Part, own: Flags | bool = True) -> None:
            """What the test takes for a fault may be noise that is larger than was thought."""
            candidates = self.window.candidates
            new = (candidates["proposed"] == block.start + block.span) & (candidates["part"] == part) & own
            if new.any():
                shares = self.window.posterior.of_each[new]
                members = candidates["member"][new] if name == "clock" else None
                learning.nudge(name, np.full(len(shares), LARGEST_SQUARE), shares, members)

        clocks = states.of("clock")
        clocks = clocks[~states.shares_clock(len(self.seen))[clocks]]
        added_ns2 = block.scales[clocks] @ model.paths["clock"].variances[:, block.span]
        nudge("clock", states.index("clock", clocks)[:, 0], added_ns2, clocks)
        unwatched = block.unwatched[clocks]
        nudge("unwatched", states.index("clock", clocks[unwatched])[:, 0], added_ns2[unwatched])
        member = self.window.candidates["member"]
        blame("clock", Part.CLOCK, (member != EVERY) & ~is_unseen_step(self.window.candidates))
        blame("pass", Part.TRACK)

        # A track that has ended was told that its tilt is zero at its middle, which would pass for a small tilt.
        variances = innovation.belief.covariance.diagonal()
        priors_ns2 = np.tensordot(equations.scales["track"][0], model.paths["track"].priors, 1).diagonal()
        for name, which, tracks in (("pass", 0, states.of("track")), ("tilt", 2, self.tracks.open["number"])):
            places = states.index("track", tracks, which + 1)[:, which]
            nudge(name, places, np.minimum(variances[places], priors_ns2[which]))
        stations = states.of("wander")
        if len(stations):
            added_ns2 = learning.scales("wander")[stations] * model.paths["wander"].variances[0, block.span]
            nudge("wander", states.index("wander", stations)[:, 0], added_ns2, stations)
        ripple_ns2 = learning.scale("ripple") * model.ripple_ns2 / 2.0  # about what a point's mean keeps
        for name, row, own_ns2 in (
            ("link", channel_rows.row, channel_rows.unmodelled_ns2),
            ("ripple", downlink_rows.row, ripple_ns2),
            ("downlink", downlink_rows.row, downlink_rows.guessed_ns2),
        ):
            learning.nudge(name, by_row.squares[row], by_row.information[row] * own_ns2)


def between_epochs_ns2(scales: Floats, step_s: float) -> Floats:
    """(satellite,) the mean square by which a clock strays from the straight line between two epochs."""
    return scales[:, WHITE] * step_s / 6.0 + scales[:, WALK] * step_s**3 / 120.0
