"""Checks that run before a simulation: whether the scenario is consistent, and whether it fits in memory."""

import math
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from estimator.estimates import Filter
from estimator.filters.calibrating.filter_state import ProblemSize, check_states
from estimator.filters.calibrating.smoother import SmoothedFilter
from estimator.filters.calibrating.stream import CalibratingFilter
from estimator.filters.running import warn_if_onboard_is_ignored
from estimator.support import limits
from estimator.support.errors import InputError, quote, suggest, warn
from igps_sim.clocks.records.replay import MeasuredClock
from igps_sim.clocks.satellites import behaviour, oscillator_of
from igps_sim.estimation import filter_of, is_real_time
from igps_sim.geometry.availability import choose_receivers
from igps_sim.geometry.layout import fleet_of
from igps_sim.orbits.fleet import Fleet
from igps_sim.scenario.clocks import UNSTABLE_SV
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import EARTH_RADIUS_M, Constellation
from igps_sim.scoring.time_scale import FEWEST_EPOCHS

_DATA_SHEET_MISFIT = 0.25


def check_scenario(scenario: Scenario, inputs: Inputs) -> Fleet:
    """Check what the schema cannot, before anything large is allocated. Reads the scenario's files into `inputs`."""
    if scenario.first_scored_epoch >= scenario.epochs - 1:
        raise InputError("settling_hours: this value leaves nothing to score. Make it shorter than duration_hours.")
    if (scenario.crosslinks.interval_s or 0) % scenario.step_s:
        raise InputError(
            "crosslinks.interval_s: links are measured at epochs, so this interval must be a multiple of step_s, "
            f"which is {scenario.step_s}. Change one of them."
        )
    fleet = fleet_of(scenario, inputs)
    _check_constellation(scenario.constellation, fleet)
    _check_size(scenario, fleet)
    _check_faults(scenario, fleet)
    _check_anomalies(scenario, fleet)
    _check_clocks(scenario, fleet, inputs)
    _check_users(scenario)
    real_time = []
    for choice in scenario.filters:
        try:
            estimator = filter_of(choice, inputs)
            _check_filter_size(estimator, scenario._unrolled(), fleet)
            real_time.append(is_real_time(estimator))
        except InputError as error:
            raise InputError(f"filters: {error}") from error
        if scenario.onboard_gnss.share:
            warn_if_onboard_is_ignored(choice.title, estimator)
    if real_time and not any(real_time) and (key := _needs_broadcast(scenario)):
        raise InputError(
            f"{key}: this setting needs a broadcast correction, but none of the filters works in real time. Add one "
            "that does, such as calibrating."
        )
    return fleet


def _needs_broadcast(scenario: Scenario) -> str | None:
    """The first scenario key that needs a broadcast, if any."""
    requested = {
        "requirement_on": scenario.requirement_on in ("broadcast", "user_time"),
        "users.receivers": scenario.users.receivers,
        "users.positioning": scenario.users.positioning,
    }
    return next((key for key, value in requested.items() if value), None)


def _check_users(scenario: Scenario) -> None:
    if scenario.requirement_on == "user_time" and not scenario.users.receivers:
        raise InputError("requirement_on: user_time needs a receiver. Add users.receivers, as in [{site: Boulder}].")
    if not scenario.has_broadcast:
        cause = (
            f"users.correction_age_s: the first correction after settling must be {scenario.users.correction_age_s:g} "
            "s old before it is used. The run ends before then, so there is no broadcast error to score"
        )
        if key := _needs_broadcast(scenario):
            raise InputError(f"{cause}, and {key} needs one. Raise duration_hours.")
        warn(f"{cause}. Raise duration_hours.")
    if scenario.time_scale and scenario.epochs - scenario.first_scored_epoch < FEWEST_EPOCHS:
        raise InputError(
            f"time_scale: this analysis needs {FEWEST_EPOCHS} epochs after settling. Raise duration_hours."
        )


def _check_constellation(design: Constellation, fleet: Fleet) -> None:
    for key, why in design.idle_keys.items():
        if (key, design.planes) != ("planes", len(fleet.planes)):
            warn(f"constellation.{key}: this key has no effect, because {why}.")


def downlink_samples(scenario: Scenario, fleet: Fleet) -> float:
    """The approximate number of downlink samples, for satellites that are spread evenly over the sky."""
    mask_rad = math.radians(scenario.downlinks.elevation_mask_deg)
    radius_m = np.array([orbit.a * orbit.radiusearthkm * 1e3 for orbit in fleet.orbits.values()])
    reach_rad = np.arccos(np.minimum(EARTH_RADIUS_M / radius_m, 1.0) * math.cos(mask_rad)) - mask_rad
    in_view = float(np.sum(1.0 - np.cos(reach_rad))) / 2.0
    return in_view * len(scenario.stations) * scenario.duration_hours * 3600.0


def filter_size(scenario: Scenario, fleet: Fleet) -> ProblemSize:
    links = len(fleet.orbits) + scenario.crosslinks.cross_plane * fleet.most_cross_plane_links
    links *= scenario.crosslinks.enabled
    tracks = downlink_samples(scenario, fleet) / (scenario.duration_hours * 3600.0)
    return ProblemSize(len(fleet.orbits), len(scenario.stations), links, links * (1 + scenario.crosslinks.uwp), tracks)


def _check_size(scenario: Scenario, fleet: Fleet) -> None:
    keys = "duration_hours and warm_up_hours" if scenario.warm_up_hours else "duration_hours"
    if scenario.duration_hours + scenario.warm_up_hours > 24 * limits.DURATION_DAYS:
        raise InputError(f"{keys}: together they are beyond the limit of {24 * limits.DURATION_DAYS:,} h. Shorten one.")
    whole = scenario._unrolled()
    for count, limit, what in (
        (len(fleet.orbits) * whole.epochs, limits.SATELLITE_EPOCHS, "satellite epochs"),
        (downlink_samples(whole, fleet), limits.DOWNLINK_SAMPLES, "downlink samples"),
    ):
        if count > limit:
            raise InputError(
                f"{keys}: this run has about {count:,.0f} {what}, and the limit is {limit:,}. "
                "Shorten it, or use fewer satellites or stations."
            )


def _check_filter_size(estimator: Filter, scenario: Scenario, fleet: Fleet) -> None:
    if isinstance(estimator, CalibratingFilter):
        size = filter_size(scenario, fleet)
        check_states(size.states(estimator.exact_satellites))
        if isinstance(estimator, SmoothedFilter):
            size.check_smoother(scenario.duration_hours * 3600.0, estimator.block_s)


def _check_faults(scenario: Scenario, fleet: Fleet) -> None:
    faults = scenario.faults
    stations = [station.name for station in scenario.stations]
    for kind, windows in faults:
        for index, window in enumerate(windows if isinstance(windows, list) else []):
            key = f"faults.{kind}.{index}"
            for field in ("station", "sv", "sv_a", "sv_b"):
                name = getattr(window, field, None)
                known = stations if field == "station" else fleet.orbits
                if name is not None and name not in known:
                    cause = f"there is no {quote(name)} in this scenario. {suggest(name, known)}"
                    raise InputError(f"{key}.{field}: {cause}")
            if getattr(window, "after_plane", 0) >= len(fleet.planes):
                raise InputError(
                    f"{key}.after_plane: this number must be below the number of planes, {len(fleet.planes)}."
                )
            if window.start_hours >= scenario.duration_hours:
                warn(f"{key}: this fault starts after the run ends, so it has no effect.")


def _check_anomalies(scenario: Scenario, fleet: Fleet) -> None:
    carriers = [fleet.satellites[index] for index in choose_receivers(fleet, scenario.onboard_gnss.share)]
    for index, anomaly in enumerate(scenario.faults.anomalies):
        key = f"faults.anomalies.{index}"
        if anomaly.part == "receiver" and not carriers:
            raise InputError(f"{key}: no satellite carries a GNSS receiver. Set onboard_gnss.share.")
        if anomaly.part == "receiver" and anomaly.sv not in (None, *carriers):
            raise InputError(
                f"{key}.sv: SV {anomaly.sv} carries no GNSS receiver. The satellites that carry one are: "
                f"{', '.join(carriers)}."
            )
        if anomaly.part == "link" and not scenario.crosslinks.enabled:
            raise InputError(f"{key}: this scenario has no links, because crosslinks.enabled is false.")
        if anomaly.part == "station" and not scenario.stations:
            raise InputError(f"{key}: this scenario has no stations.")


def _check_clocks(scenario: Scenario, fleet: Fleet, inputs: Inputs) -> None:
    clocks = scenario.clocks
    for sv in clocks.overrides.keys() - fleet.orbits.keys() - UNSTABLE_SV.keys():
        warn(f"clocks.overrides.{sv}: no such satellite is in service, so this entry has no effect.")
    for sv in sorted(scenario.assumptions.get("clocks", {}).keys() - fleet.orbits.keys()):
        warn(f"assumptions.clocks.{sv}: no such satellite is in service, so this entry has no effect.")
    own = {f"clocks.overrides.{sv}": oscillator_of(clocks, sv, scenario.step_s, inputs) for sv in clocks.overrides}
    for key, oscillator in {"clocks": clocks, **own}.items():
        found = behaviour(oscillator, scenario.step_s, inputs)
        given = clocks.overrides.get(key.rpartition(".")[2], clocks)
        for term in ("drift_per_day", "mean_drift_per_day"):
            if oscillator.record and getattr(given, term) and not (given is clocks and term in clocks.inherited):
                warn(f"{key}.{term}: this key has no effect on a clock that replays a record, which has its own drift.")
        if key != "clocks" and (oscillator.record, oscillator.adev_points) == (clocks.record, clocks.adev_points):
            continue
        if isinstance(found, MeasuredClock):
            if found.span_s < (scenario.warm_up_hours + scenario.duration_hours) * 3600.0:
                warn(
                    f"{key}.record: the record covers {found.span_s / 3600.0:.1f} h, so it is replayed back and forth "
                    "to fill the run. The clock therefore shows no instability over times longer than the record."
                )
        elif oscillator.adev_points:
            tau_s, adev = np.array(oscillator.adev_points).T
            ratio = np.where(tau_s >= scenario.step_s, found.adev(tau_s) / adev, 1.0)
            worst = int(np.argmax(np.abs(np.log(ratio))))
            if abs(ratio[worst] - 1.0) > _DATA_SHEET_MISFIT:
                warn(
                    f"{key}.adev_points: the frequency noise model cannot reproduce this curve. At {tau_s[worst]:g} s "
                    f"the simulated ADEV is {ratio[worst] * adev[worst]:.2g}, not {adev[worst]:.2g}."
                )


# --- How much memory a run needs, and how many of them this machine holds.


# Bytes for each item, fitted to the peak memory of trials that each make one size large. Users' own filters are not
# counted.
_PROCESS = 320e6  # Python, the libraries and the kernels
_SATELLITE = 1e6  # for the users' views of it
_SATELLITE_EPOCH = 45
_ESTIMATE_EPOCH = 24
_CHANNEL_EPOCH = 29  # a link has one channel, or two with UWP
_LINK_EPOCH = 57
_SERVED_EPOCH = 105  # a satellite's orbit error, line of sight and broadcast, held while one filter's users are scored
_SAMPLE = 72
_FILTERED_SAMPLE = 60
_STATE_PAIR = 32
_SMOOTHED_PAIR_BLOCK = 5


class Room(NamedTuple):
    whole_bytes: float
    free_bytes: float


def machine_room() -> Room:
    machine = psutil.virtual_memory()
    whole = min(float(machine.total), cgroup_limit_bytes())
    return Room(whole, min(machine.available, whole - psutil.Process().memory_info().rss))


def cgroup_limit_bytes(root: Path = Path("/")) -> float:
    """The lowest memory limit of this process's control group and its parents, from a container, Slurm or systemd.

    Dask's `memory_limit` reads only the root of the tree, so it misses a job's own group.
    """
    places = [("", "", "memory.max"), ("memory", "", "memory.limit_in_bytes")]  # a container's group is the root
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # version 2
                places.append(("", group, "memory.max"))
            elif "memory" in controllers.split(","):
                places.append((controllers, group, "memory.limit_in_bytes"))
    limit_bytes = math.inf
    for mount, group, name in places:
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no limit is written as 'max'
                limit_bytes = min(limit_bytes, int((root / "sys/fs/cgroup" / mount / folder / name).read_text()))
    return limit_bytes


def peak_bytes(scenario: Scenario, inputs: Inputs) -> float:
    scenario = scenario._unrolled()
    fleet = fleet_of(scenario, inputs)
    size = filter_size(scenario, fleet)
    samples = downlink_samples(scenario, fleet)
    each_epoch = size.satellites * (_SATELLITE_EPOCH + _ESTIMATE_EPOCH * len(scenario.filters))
    each_epoch += size.links * _LINK_EPOCH + size.channels * _CHANNEL_EPOCH
    filtering = 0.0  # filters run one after another
    for estimator in (filter_of(choice, inputs) for choice in scenario.filters):
        if isinstance(estimator, CalibratingFilter):
            kept = scenario.duration_hours * 3600.0 / estimator.block_s * isinstance(estimator, SmoothedFilter)
            state_bytes = size.states(estimator.exact_satellites) ** 2 * (_STATE_PAIR + _SMOOTHED_PAIR_BLOCK * kept)
            filtering = max(filtering, state_bytes + samples * _FILTERED_SAMPLE)
    if scenario.users.receivers or scenario.users.positioning:
        filtering = max(filtering, size.satellites * scenario.epochs * _SERVED_EPOCH)
    return _PROCESS + each_epoch * scenario.epochs + samples * _SAMPLE + max(filtering, size.satellites * _SATELLITE)


def check_memory(needed_bytes: float, what: str = "this run") -> None:
    """Compare with the machine's total memory. Free memory changes, and the system can often release more."""
    if needed_bytes > (whole := machine_room().whole_bytes):
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:.3g} GB of memory, and this machine has {whole / 1e9:.3g} GB. "
            "Shorten duration_hours, raise step_s, or use fewer satellites or stations."
        )


def workers_that_fit(wanted: int, trial_bytes: float) -> int:
    check_memory(trial_bytes, "one trial of this study")
    free = machine_room().free_bytes
    count = min(wanted, max(math.floor(free / trial_bytes), 1))
    if count < wanted:
        warn(
            f"starting {count} of {wanted} workers: a trial needs about {trial_bytes / 1e9:.3g} GB of memory, "
            f"and {free / 1e9:.3g} GB is free."
        )
    return count
