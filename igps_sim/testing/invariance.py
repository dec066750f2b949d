"""Checks that need no statistics: the output is valid, and does not depend on earlier calls, future data or labels.

Each check takes a `Bench`. It returns a sentence about what it found, or raises `Failure`.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from estimator.estimates import Estimates
from estimator.observations import Downlinks, Observations, Relativity
from estimator.support.arrays import Floats, Ints
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.integrity import usable_satellites
from igps_sim.streams import Streams
from igps_sim.testing.bench import BUSY, GROUND, ONBOARD, OUTLIERS, Bench, Failure, NotApplicable, place_of, trials_of

_SOME_RECEIVERS = {"onboard_gnss.share": 0.25}
_SHORT = GROUND | {"duration_hours": 1, "settling_hours": 0.5}
# Each link is measured at every fourth epoch, in a time slot of its own, so a filter must bridge gaps and sample ages.
_IN_TURN = _SHORT | {"crosslinks": {"interval_s": 120, "between_epochs": True}}
_AWKWARD = (
    BUSY | OUTLIERS,
    _SHORT | {"duration_hours": 0.05, "settling_hours": 0},  # it ends before any pass does
    _SHORT | {"stations": 0},
    _SHORT | {"constellation.slots": 1, "crosslinks.cross_plane": False},  # no links
    _IN_TURN,
    _SHORT | {"faults.satellite_cutoffs": [{"sv": "2", "downlinks": True}]},  # one satellite is never measured
)

# Arrays of another length may be summed in another order, so two correct runs can differ by rounding.
# A millionth is far above that, and far below the weight that a useful filter gives to one measurement.
_ROUNDING = 1e-6
# Another order of satellites changes every sum and pivot, and a variance may be a small difference of large ones.
# A change of a hundredth of σ allows for that, and adds a ten-thousandth to the error's variance.
_NEGLIGIBLE = 0.01
_CUTS_OF_A_KIND = 3


def valid_output(bench: Bench) -> str:
    """The filter returns finite estimates of the right shape, also when the data are sparse."""
    systems = bench.systems(*_AWKWARD, onboard=ONBOARD)
    for scenario in systems:
        bench.run(scenario)
    return "The estimates are finite and have the right shapes, and σ is above zero."


def repeatable(bench: Bench) -> str:
    """The same observations give the same estimates, even if the filter object has processed other data before."""
    for scenario in bench.systems(BUSY, onboard=ONBOARD):
        observations, others = (bench.simulate(each)[0] for each in trials_of(scenario, 2))
        once = bench.fresh_filter()
        first = bench.estimate(scenario, observations, using=once)
        second = bench.estimate(scenario, observations, " in a second call", using=once)
        # The other trial has the same shapes and labels, so this also finds a cache that is keyed by those.
        used = bench.fresh_filter(construct=True)
        bench.estimate(scenario, others, " on the next trial of this scenario", using=used)
        third = bench.estimate(scenario, observations, " after it has processed the next trial", using=used)
        for when, again in (
            ("in a second call", second),
            ("after it has processed the next trial of this scenario", third),
        ):
            found = _difference(observations, _outputs(first), _outputs(again), 0.0)
            for name in ("steps", "alerts", "nis", "station_bias_ns", "station_sigma_ns"):
                if not found and not _identical(getattr(first, name), getattr(again, name)):
                    found = f"`{name}` changes."
            if found:
                expected = (
                    f"the filter gives the same estimates {when}. Keep no state between calls, and seed any random "
                    "number generator."
                )
                raise Failure(scenario, expected, found)
    return "Repeated calls give identical estimates."


def _identical(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    return type(one) is type(other) and bool(one == other)


def causal(bench: Bench) -> str:
    """Removing the data after an epoch does not change the estimates up to that epoch."""
    if not bench.real_time:
        raise NotApplicable("The filter declares `real_time = False`, so it may use later data.")
    count = 0
    for scenario in bench.systems(BUSY | OUTLIERS | (_SOME_RECEIVERS if bench.uses_onboard else {}), _IN_TURN):
        observations, truth, whole = bench.run(scenario)
        for cut in _cuts(scenario, observations, truth.adjustments.epoch):
            early = bench.estimate(scenario, observations.until(cut), f" from `observations.until({cut})`")
            past = {name: values[: cut + 1] for name, values in _outputs(whole).items()}
            found = _difference(observations, past, _outputs(early), _ROUNDING)
            # Steps are not compared, because a filter may date a step before the epoch at which it finds it.
            alerts = [sorted(alert[:3] for alert in each.alerts if alert.epoch <= cut) for each in (whole, early)]
            if not found and alerts[0] != alerts[1]:
                found = f"the alerts change from {alerts[0]} to {alerts[1]}."
            if found:
                expected = (
                    f"the estimates up to epoch {cut} stay the same when the filter gets `observations.until({cut})`. "
                    "A filter that uses later data must declare `real_time = False`."
                )
                raise Failure(scenario, expected, found)
            count += 1
    return f"The data were cut off at {count} different epochs, and no earlier estimate changed."


def _cuts(scenario: Scenario, observations: Observations, adjusted: Ints) -> list[int]:
    """Epochs at which to end the data. Most are next to an event, where future data would help a filter most."""
    generator = Streams(scenario.seed, scenario.trial).of("cuts")
    passes = observations.passes
    last = len(observations.time_s) - 1
    # A second difference is largest at an outlier, and ignores the clocks' frequency offsets.
    bends_ns = np.nan_to_num(np.abs(np.diff(observations.crosslinks.offset_ns, 2, axis=0))).max(axis=1, initial=0.0)
    outliers = 1 + np.argsort(-bends_ns, kind="stable")[:1]

    def some(epochs: Ints) -> Ints:
        return generator.permutation(epochs[epochs < last])[:_CUTS_OF_A_KIND]

    steps = some(adjusted)
    kinds = (
        [2, last - 1],
        some(np.arange(last)),
        steps - 1,
        steps,
        outliers - 1,
        outliers,
        some(passes.ready_epoch - 1),
        some((passes.middle_s / observations.step_s).astype(int) + 1),
    )
    return sorted({int(epoch) for kind in kinds for epoch in kind if 0 < epoch < last})


def label_independent(bench: Bench) -> str:
    """Renaming and reordering the satellites, stations and links changes no estimate."""
    for scenario in bench.systems(GROUND, BUSY, _IN_TURN, onboard=ONBOARD):
        observations, _, before = bench.run(scenario)
        relabelled, new_index = _relabelled(observations, Streams(scenario.seed, scenario.trial).of("labels"))
        after = bench.estimate(scenario, relabelled, " after satellites, stations and links are renamed and reordered")
        restored = {name: values[:, new_index] for name, values in _outputs(after).items()}
        if found := _difference(observations, _outputs(before), restored, _NEGLIGIBLE):
            expected = (
                f"no estimate changes by more than {_NEGLIGIBLE:g}σ when the labels change. The check renames and "
                "reorders the satellites and stations, and it reorders and reverses the links."
            )
            raise Failure(scenario, expected, found)
    return (
        f"Renaming and reordering the satellites, stations and links changes no estimate by more than {_NEGLIGIBLE:g}σ."
    )


def _shuffled(count: int, generator: np.random.Generator) -> Ints:
    """A new index for each item. The permutation is a single cycle, so every item moves if there are two or more."""
    order = generator.permutation(count)
    new_index = np.empty(count, np.int64)
    new_index[order] = np.roll(order, 1)
    return new_index


def _relabelled(observations: Observations, generator: np.random.Generator) -> tuple[Observations, Ints]:
    """The same measurements under other names and in another order, and the new index of each satellite."""
    links = observations.crosslinks
    samples = observations.downlinks
    new_satellite = _shuffled(len(observations.satellites), generator)
    new_station = _shuffled(len(observations.stations), generator)
    # The names sort in the new order, so that a filter which sorts by name also sees a new order.
    satellites = tuple(str(5001 + index) for index in range(len(new_satellite)))
    stations = tuple(f"Site {1001 + index}" for index in range(len(new_station)))
    sv_names = {old: satellites[index] for old, index in zip(observations.satellites, new_satellite, strict=True)}
    site_names = {old: stations[index] for old, index in zip(observations.stations, new_station, strict=True)}

    order = _shuffled(len(links.satellite_a), generator)
    reverse = np.arange(len(order)) % 2 == 0
    sign = np.where(reverse, -1.0, 1.0)
    a = new_satellite[links.satellite_a[order]]
    b = new_satellite[links.satellite_b[order]]
    crosslinks = replace(
        links,
        satellite_a=np.where(reverse, b, a),
        satellite_b=np.where(reverse, a, b),
        cross_plane=links.cross_plane[order],
        offset_ns=sign * links.offset_ns.take(order, axis=1),
        uwp_ns=None if links.uwp_ns is None else sign * links.uwp_ns.take(order, axis=1),
        arc=None if links.arc is None else links.arc.take(order, axis=1),
        age_s=None if links.age_s is None else links.age_s.take(order, axis=1),
    )

    columns = {column.name: getattr(samples, column.name) for column in fields(samples)}
    columns["station"] = new_station[samples.station].astype(samples.station.dtype)
    columns["satellite"] = new_satellite[samples.satellite].astype(samples.satellite.dtype)
    rows = np.lexsort([samples.time_s, columns["satellite"], columns["station"]])
    downlinks = Downlinks(**{name: values[rows] for name, values in columns.items() if values is not None})

    onboard = observations.onboard
    if onboard is not None:
        carriers = new_satellite[onboard.satellite]
        order = np.argsort(carriers)
        onboard = replace(onboard, satellite=carriers[order], offset_ns=onboard.offset_ns.take(order, axis=1))

    assumed = observations.assumptions
    relativity = observations.relativity
    relabelled = replace(
        observations,
        satellites=satellites,
        stations=stations,
        calibrated=tuple(sorted(site_names[name] for name in observations.calibrated)),
        crosslinks=crosslinks,
        downlinks=downlinks,
        onboard=onboard,
        assumptions=assumed.model_copy(update={"clocks": {sv_names[sv]: own for sv, own in assumed.clocks.items()}}),
        relativity=relativity and Relativity(relativity.terms[np.argsort(new_satellite)]),
    )
    return relabelled, new_satellite


def _outputs(estimates: Estimates) -> dict[str, Floats]:
    """The outputs that are (epoch, satellite), by name."""
    names = ("bias_ns", "sigma_ns", "rate_ns_per_s", "group_sigma_ns", "protection_ns")
    arrays = {name: values for name in names if (values := getattr(estimates, name)) is not None}
    return arrays | {"usable": usable_satellites(estimates).astype(float)}


def _difference(
    observations: Observations, before: dict[str, Floats], after: dict[str, Floats], fraction: float
) -> str | None:
    """A sentence about the first output that changes by more than this `fraction` of σ, or None."""
    if missing := before.keys() ^ after.keys():
        return f"only one of the two runs gives `{min(missing)}`."
    sigma_ns = np.minimum(before["sigma_ns"], after["sigma_ns"])
    scales: dict[str, Floats | float] = {"rate_ns_per_s": sigma_ns / observations.step_s, "usable": 1.0}
    for name, old in before.items():
        new = after[name]
        scale = np.minimum(old, new) if name == "group_sigma_ns" else scales.get(name, sigma_ns)
        excess = np.abs(new - old) / np.maximum(np.abs(scale), np.finfo(float).tiny)
        epoch, satellite = map(int, np.unravel_index(np.argmax(excess), excess.shape))
        if excess[epoch, satellite] > fraction:
            was, now = old[epoch, satellite], new[epoch, satellite]
            change = f"to {bool(now)}" if name == "usable" else f"by {now - was:.3g}, from {was:.6g}"
            return f"`{name}` of {place_of(observations, epoch, satellite)} changes {change}."
    return None
