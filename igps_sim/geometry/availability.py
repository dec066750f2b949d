"""Which measurements are made at each epoch, given the geometry, the link schedule and the scenario's outages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.geometry.layout import Geometry, Topology
from igps_sim.orbits.fleet import Fleet
from igps_sim.scenario.faults import Denial, Faults, StationWindow
from igps_sim.scenario.schema import Scenario

# --- The link schedule: at which epochs each link is measured, and in which time slot.


_MOST_SWEEPS = 50
_SLOTS = 8  # time slots in one step


def measured_epochs(links: Topology, turns: int) -> Flags:
    """(link, epoch) where each live link is measured, once in every `turns` epochs."""
    if turns == 1:
        return links.live.copy()
    return links.live & (np.arange(links.live.shape[1]) % turns == _assign_turns(links, turns)[:, None])


def slot_ages_s(links: Topology, step_s: float) -> Floats:
    """(link,) the time from the middle of each link's slot to the next epoch.

    A satellite's links get separate slots.
    """
    return (_assign_turns(links, _SLOTS) + 0.5) * (step_s / _SLOTS)


def _assign_turns(links: Topology, turns: int) -> Ints:
    """Give each link the turn with fewest conflicts. This repeats until no conflict is left, up to a limit."""
    conflicts = _conflicts(links)
    turn = np.full(len(links.live), -1)
    generator = np.random.default_rng(0)  # it only breaks ties, in the same way in every trial
    for _ in range(_MOST_SWEEPS):
        for link, others in enumerate(conflicts):
            taken = np.bincount(turn[others] + 1, minlength=turns + 1)[1:]
            turn[link] = generator.choice(np.flatnonzero(taken == taken.min()))
        if not any((turn[others] == turn[link]).any() for link, others in enumerate(conflicts)):
            break
    return turn


def _conflicts(links: Topology) -> list[Ints]:
    """For each link, the others that share a satellite with it and are ever live at the same time."""
    a = links.satellite_a
    b = links.satellite_b
    found = []
    for link, live in enumerate(links.live):
        near = np.flatnonzero((a == a[link]) | (a == b[link]) | (b == a[link]) | (b == b[link]))
        found.append(near[(near != link) & (links.live[near] & live).any(axis=1)])
    return found


# --- The measurements that remain after the scenario's outages.


@dataclass(frozen=True)
class Availability:
    link_working: Flags  # (link, epoch)
    link_measured: Flags  # (link, epoch) working and scheduled
    link_age_s: Floats | None  # (link,) how long before its epoch each sample is taken; None if at the epoch
    downlinks: Flags | slice  # selects from the geometry's sightings
    station_working: Flags  # (station, epoch)
    station_gnss: Flags  # (station, epoch)
    receivers: Ints  # (receiver,) the satellites that carry one
    receiver_gnss: Flags  # (receiver, epoch)

    @property
    def referenced(self) -> Flags:
        """(epoch,) where GNSS time reaches the system, on board or through a working station."""
        return np.vstack([self.receiver_gnss, self.station_gnss & self.station_working]).sum(axis=0) > 0

    @property
    def lost(self) -> Flags:
        """(epoch,) where GNSS time has reached the system before, but does not now."""
        return ~self.referenced & np.logical_or.accumulate(self.referenced)


def availability_of(scenario: Scenario, geometry: Geometry) -> Availability:
    """The availability at each epoch of the geometry, including the warm-up if the geometry has one."""
    scenario = scenario._unrolled() if geometry.warm_up_epochs else scenario
    faults = scenario.faults
    time_s = geometry.time_s
    names = [station.name for station in scenario.stations]
    working = _working_links(faults, geometry)
    receivers = choose_receivers(geometry.fleet, scenario.onboard_gnss.share)
    station_gnss = _outside(faults.gps_losses, names, time_s)
    receiver_gnss = np.ones((len(receivers), len(time_s)), bool)
    for denial in faults.gnss_denials:
        if denial.ground:
            station_gnss &= ~_denied(denial, geometry.zenith_ecef[:, None], time_s)
        if denial.onboard and len(receivers):
            receiver_gnss &= ~_denied(denial, geometry.position_ecef_m(slice(None))[receivers], time_s)
    measured = working & measured_epochs(geometry.topology, scenario.link_turns)
    age_s = None
    if scenario.crosslinks.between_epochs:
        age_s = slot_ages_s(geometry.topology, scenario.step_s)
        measured[:, 0] = False  # the time slots of the first epoch lie before the start
    return Availability(
        link_working=working,
        link_measured=measured,
        link_age_s=age_s,
        downlinks=_working_downlinks(faults, names, geometry),
        station_working=_outside(faults.station_outages, names, time_s),
        station_gnss=station_gnss,
        receivers=receivers,
        receiver_gnss=receiver_gnss,
    )


def choose_receivers(fleet: Fleet, share: float) -> Ints:
    """The satellites with a receiver, spread evenly. A larger fraction includes all those of a smaller one."""
    index_of = {sv: index for index, sv in enumerate(fleet.satellites)}
    return np.sort(np.array([index_of[sv] for sv in fleet.spread_evenly[: fleet.count_of(share)]], np.int64))


def transmitting(scenario: Scenario, geometry: Geometry) -> Flags:
    """(epoch, satellite) where users can receive the satellite."""
    heard = np.ones((len(geometry.time_s), len(geometry.satellites)), bool)
    for cutoff in scenario.faults.satellite_cutoffs:
        if cutoff.downlinks:
            heard[:, geometry.satellites.index(cutoff.sv)] &= ~cutoff.covers(geometry.time_s)
    return heard


def spans_of(flags: Flags) -> list[slice]:
    """The unbroken runs of epochs in which `flags` is true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(first, stop) for first, stop in edges.tolist()]


def longest_loss(lost: Flags) -> slice | None:
    """The longest loss of the reference, on which holdover is scored."""
    return max(spans_of(lost), key=lambda span: span.stop - span.start, default=None)


def is_loss_unscored(scenario: Scenario, available: Availability) -> bool:
    """Whether the longest loss is over before scoring starts. `available` includes the warm-up."""
    loss = longest_loss(available.lost)
    return loss is not None and loss.stop <= scenario.warm_up_epochs + scenario.first_scored_epoch


def orbit_growth_m(scenario: Scenario, lost: Flags) -> Floats:
    """(epoch,) the rms error that the ephemeris has accumulated since the reference was lost."""
    epochs_lost = np.zeros(len(lost))
    for span in spans_of(lost):
        epochs_lost[span] = np.arange(span.stop - span.start)
    return scenario.ephemeris.growth_m_per_hour * epochs_lost * scenario.step_s / 3600.0


def orbits_outgrow(scenario: Scenario, available: Availability) -> bool:
    """Whether a station ever tracks while the accumulated ephemeris error exceeds what the filters assume."""
    tracked = available.station_working.any(axis=0)
    return bool((orbit_growth_m(scenario, available.lost)[tracked] > scenario.ephemeris.error_m).any())


def _denied(denial: Denial, position_ecef: Floats, time_s: Floats) -> Flags:
    return denial.covers(time_s) & (denial.region is None or denial.region.contains(position_ecef))


def _outside(windows: Sequence[StationWindow], names: Sequence[str], time_s: Floats) -> Flags:
    clear = np.ones((len(names), len(time_s)), bool)
    for window in windows:
        clear[[window.station in (None, name) for name in names]] &= ~window.covers(time_s)
    return clear


def _working_links(faults: Faults, geometry: Geometry) -> Flags:
    links = geometry.topology
    time_s = geometry.time_s
    names = np.array(geometry.satellites)
    a = names[links.satellite_a]
    b = names[links.satellite_b]
    working = links.live.copy()
    for failure in faults.link_failures:
        ends = [failure.sv_a, failure.sv_b]
        working[np.isin(a, ends) & np.isin(b, ends)] &= ~failure.covers(time_s)
    for cutoff in faults.satellite_cutoffs:
        working[(a == cutoff.sv) | (b == cutoff.sv)] &= ~cutoff.covers(time_s)
    for split in faults.network_splits:
        west = [sv for plane in geometry.fleet.planes[: split.after_plane] for sv in plane if sv]
        working[np.isin(a, west) != np.isin(b, west)] &= ~split.covers(time_s)
    return working


def _working_downlinks(faults: Faults, names: Sequence[str], geometry: Geometry) -> Flags | slice:
    seen = geometry.sightings
    if not (faults.station_outages or faults.satellite_cutoffs):
        return slice(None)
    lost = np.zeros(len(seen.time_s), bool)
    for outage in faults.station_outages:
        affected = np.array([outage.station in (None, name) for name in names], bool)
        lost |= affected[seen.station] & outage.covers(seen.time_s)
    for cutoff in faults.satellite_cutoffs:
        if cutoff.downlinks:
            lost |= (seen.satellite == geometry.satellites.index(cutoff.sv)) & cutoff.covers(seen.time_s)
    return ~lost
