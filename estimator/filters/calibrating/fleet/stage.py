"""The end of a block: the small filters take what links said, and the slow stage takes the rest."""

from dataclasses import dataclass, field

import numpy as np

from estimator.filters.calibrating.faults.parts import Part
from estimator.filters.calibrating.fleet import ensembles
from estimator.filters.calibrating.fleet.bank import Bank
from estimator.filters.calibrating.fleet.block import Followed, LinkBlock
from estimator.filters.calibrating.fleet.link_errors import UNSET_RUN, LinkErrors
from estimator.filters.calibrating.model.clock import DRIFT
from estimator.filters.calibrating.model.samples import SYSTEM_TIME
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow.channel_rows import channel_of
from estimator.filters.calibrating.slow.prediction import groups_of
from estimator.filters.calibrating.slow.stage import Block, Slow, Update
from estimator.support.arrays import Flags, Floats, Ints, blanked

_WORSE = 2.0  # in variance


@dataclass
class Fleet:
    clocks: Bank = field(default_factory=Bank)  # each against its ensemble; zero for one that is alone
    links: LinkErrors = field(default_factory=LinkErrors)
    trusted_ns2: Floats = field(default_factory=lambda: np.zeros(0))  # each clock's noise in a block, when last reset

    @property
    def in_use(self) -> bool:
        return len(self.trusted_ns2) > 0

    def take_over(self, model: Model, slow: Slow, block: Block) -> None:
        """The links leave the slow stage. Every clock is then its own ensemble, until they are joined."""
        channels = block.channels
        self.enrol(model, slow, np.arange(len(block.scales)), np.arange(len(channels)), channels, block.scales)
        unwanted = {family: slow.states.of(family) for family in ("in_plane", "cross_plane")}
        for family, links in unwanted.items():
            self.links.adopt(links, slow.states.index(family, links, 5), slow.window.mixed_into(slow.belief))
        ambiguities = slow.states.of("ambiguity")
        unwanted["ambiguity"] = ambiguities[channels["b"][channel_of(ambiguities)] != SYSTEM_TIME]
        slow.forget(unwanted, {Part.LINK: np.arange(len(channels))})

    def enrol(
        self, model: Model, slow: Slow, satellites: Ints, numbers: Ints, channels: np.ndarray, scales: Floats
    ) -> None:
        """`numbers` are of the new channels."""
        path = model.paths["clock"]
        self.clocks.enrol(satellites, np.zeros((len(satellites), path.size, path.size)))
        self.links.enrol(model, numbers, channels, scales)
        self.trusted_ns2 = blanked(self.trusted_ns2, satellites)
        self.trusted_ns2[satellites] = scales[satellites] @ path.variances[:, -1]
        slow.states.owner = blanked(slow.states.owner, satellites)
        slow.states.owner[satellites] = satellites

    def update(self, model: Model, slow: Slow, block: Block, followed: Followed) -> Update:
        owner = slow.states.owner
        self._distrust(model, slow, block)
        self.links.constants["run"][block.faults["member"][block.faults["part"] == Part.LINK]] = UNSET_RUN
        links = LinkBlock(model, slow, self.clocks, self.links, block, followed)
        wrong = links.screen(slow.learning)
        update = slow.update(model, links.for_slow_stage())
        slow.seen = np.maximum(slow.seen, block.monitored)
        common = slow.window.mixed_mean(slow.belief)[slow.states.index("clock", np.arange(len(owner)), 2)]
        links.learn_links(wrong, common, slow.learning)
        links.learn_clocks()
        return update

    def _distrust(self, model: Model, slow: Slow, block: Block) -> None:
        """A clock that turns out much noisier may instead be drifting, and has misled its links either way."""
        noise_ns2 = block.scales @ model.paths["clock"].variances[:, -1]
        worse = (noise_ns2 > _WORSE * self.trusted_ns2) & slow.states.shares_clock(len(noise_ns2))
        for satellite in np.flatnonzero(worse):
            self.trusted_ns2[satellite] = noise_ns2[satellite]
            self.clocks.covariance[satellite, DRIFT, DRIFT] += (
                4.0 * noise_ns2[satellite] / (model.longest * model.step_s) ** 4
            )
            own = np.flatnonzero((block.channels["a"] == satellite) | (block.channels["b"] == satellite))
            self.links.forget_harmonics(model, own, block, self.clocks.covariance[satellite, DRIFT, DRIFT])

    def regroup(self, model: Model, slow: Slow, channels: np.ndarray, on: Flags, solved: Flags) -> None:
        """`on` are the channels that the next block can use, and `solved` those that the last could."""
        owner = slow.states.owner
        a, b, kind = (channels[name] for name in ("a", "b", "kind"))
        parts = groups_of(channels, on & solved & (owner[a] == owner[b]), len(owner))
        if not np.array_equal(parts, owner):
            slow.states, slow.belief = ensembles.part(slow.states, slow.belief, self.clocks, parts)
        started = slow.states.has("clock", np.arange(len(owner)))
        whole = groups_of(channels, on & started[a] & started[b], len(owner))
        if not np.array_equal(whole, parts):
            slow_ns2 = self.links.constants["variance_ns2"] + self.links.predict(model, 0)[1][0]
            share = slow_ns2 / (slow_ns2 + model.white_ns2[kind] + model.unmodelled_ns2[kind])
            joins = on & (b != SYSTEM_TIME) & (parts[a] != parts[b])
            lasting = np.zeros(len(owner))
            np.maximum.at(lasting, whole[a[joins]], np.where(channels["run"] > 0, 1.0, share)[joins])
            mixed = slow.window.mixed_into(slow.belief)
            slow.states, slow.belief = ensembles.join(slow.states, slow.belief, mixed, self.clocks, whole, lasting)
