"""How much memory a run needs, and how many of them this machine holds."""

import math
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from estimator.filters.calibrating.filters import CalibratingFilter, SmoothedFilter
from estimator.support.errors import InputError, warn
from igps_sim.estimation.filters import filter_of
from igps_sim.geometry.layout import fleet_of
from igps_sim.preflight.checks import downlink_samples, filter_size
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario

# Bytes, fitted to the peaks of trials that each stretch one size. A filter of the user's own is not counted.
_PROCESS = 320e6  # Python, the libraries and the kernels
_SATELLITE = 1e6  # what users see of it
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
    """The least limit on this process's control group and those above it, as a container, Slurm or systemd sets them.

    Dask's `memory_limit` reads only the top of the tree, and so misses a job's own group.
    """
    places = [("", "", "memory.max"), ("memory", "", "memory.limit_in_bytes")]  # a container sees its own as the top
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
            own = (
                size.states(estimator.exact_satellites) ** 2 * (_STATE_PAIR + _SMOOTHED_PAIR_BLOCK * kept)
                + samples * _FILTERED_SAMPLE
            )
            filtering = max(filtering, own)
    if scenario.users.receivers or scenario.users.positioning:
        filtering = max(filtering, size.satellites * scenario.epochs * _SERVED_EPOCH)
    return _PROCESS + each_epoch * scenario.epochs + samples * _SAMPLE + max(filtering, size.satellites * _SATELLITE)


def check_memory(needed_bytes: float, what: str = "this run") -> None:
    """Against all that the machine has: what is free changes, and the system may make room."""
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
