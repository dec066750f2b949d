"""What users are given besides the clocks: steps, alerts, calibration, and the assumptions that the data support."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from estimator.assumptions import Assumptions, ClockFigures, within_limits
from estimator.estimates import ALL, Alert
from estimator.filters.calibrating.fault_bank import Detection
from estimator.filters.calibrating.faults import EVERY, Component
from estimator.filters.calibrating.inbox import Index, epoch_of
from estimator.filters.calibrating.kalman import Kalman
from estimator.filters.calibrating.model import (
    CLOCK_STATES,
    FLICKER,
    PHASE,
    RATE,
    SYSTEM_TIME,
    Kind,
    Pool,
    allan_variances,
)
from estimator.support.arrays import Floats, Ints

_ABNORMAL_STEP = 10.0  # a step of this many times the usual size is a failure too
_ROUTINE_SIGMAS = 3.0  # σ
_WHITE_KEYS = ("in_plane_noise_ns", "cross_plane_noise_ns", "uwp_noise_ns", "onboard_noise_ns")  # by Kind
_TYPICAL_FACTOR = 2.0  # in Allan deviation: a clock within this factor of the fleet's parameters gets none of its own


class Events(NamedTuple):
    """Epochs are the filter's own."""

    steps: list[tuple[int, str, float]]  # epoch, SV and size in ns
    alerts: list[Alert]

    def followed_by(self, later: "Events") -> "Events":
        return Events(self.steps + later.steps, self.alerts + later.alerts)


def events_of(detections: list[Detection], kalman: Kalman, index: Index, smallest_step_ns: float) -> Events:
    events = Events([], [])
    satellites = index.satellites.labels() if detections else {}
    for _, together in groupby(detections, key=lambda detection: detection.epoch):
        found = [(detection, _is_routine(detection, kalman)) for detection in together]
        # Suspects among which there is an everyday event are no cause for alarm.
        excused = any(routine for detection, routine in found if not detection.certain)
        for detection, routine in found:
            stepped = detection.part == Component.CLOCK and detection.member != EVERY and detection.certain
            if stepped and abs(detection.size_ns) >= smallest_step_ns:
                epoch = epoch_of(detection.onset, kalman.model.step_s)
                events.steps.append((epoch, satellites[detection.member], detection.size_ns))
            if not routine and (detection.certain or not excused):
                events.alerts.extend(_alerts(detection, kalman, index))
    return events


def _is_routine(detection: Detection, kalman: Kalman) -> bool:
    """An adjustment, or a step of a station, a link or a receiver that is within its assumed slow error."""
    if detection.part >= Component.STATION and detection.member != EVERY and not detection.ramp_ns:
        layout, own = kalman.layout, np.array([detection.member])
        wander = (
            layout.of("station", own)[0, 1] if detection.part == Component.STATION else layout.own_states(own, 1)[0]
        )
        return bool(detection.size_ns**2 < _ROUTINE_SIGMAS**2 * layout.states["density"][wander])
    return detection.size_ns**2 < _ABNORMAL_STEP**2 * detection.adjustment_ns2


def _alerts(detection: Detection, kalman: Kalman, index: Index) -> list[Alert]:
    satellites, stations = index.satellites.labels(), index.stations.labels()
    if detection.member == EVERY:
        name = ALL
    elif detection.part <= Component.STATION:
        name = (stations if detection.part == Component.STATION else satellites)[detection.member]
    else:
        ends = kalman.layout.channels[["a", "b"]][detection.member].tolist()
        name = "-".join(satellites[end] for end in ends if end != SYSTEM_TIME)
    ramp_ns_per_hour = detection.ramp_ns * 3600.0 / kalman.model.step_s
    alert = Alert(
        detection.epoch, detection.part.name.lower(), name, detection.size_ns, ramp_ns_per_hour, detection.certain
    )
    receivers = np.any(kalman.sampler.ends[:, 2] == Kind.RECEIVER)
    if (alert.part, name) == ("clock", ALL) and len(stations) == 1 and not receivers:
        # The estimates follow a sole reference, but the data cannot tell that it is not the one that moved.
        (station,) = stations.values()
        other = Alert(detection.epoch, "station", station, -detection.size_ns, -ramp_ns_per_hour, False)
        return [alert._replace(certain=False), other]
    return [alert]


def calibration_of(kalman: Kalman, family: str, members: Ints) -> tuple[Floats, Floats]:
    """The means and variances, at the last update, of the stations' hardware delays or the satellites' offsets."""
    layout, bank = kalman.layout, kalman.bank
    states = layout.of(family, members)[:, : 1 if family == "station" else None]
    states = np.hstack([states, layout.of("station_ramp" if family == "station" else "transmitter_ramp", members)])
    shapes = kalman.model.shapes(kalman.start)[0, layout.states["shape"][states]]
    effects = np.einsum("mt,mtc->mc", shapes, bank.effects[states])
    priors = kalman.noise.priors()
    own_ns2 = [row @ kalman.estimate.covariance.of(own, priors) @ row for row, own in zip(shapes, states, strict=True)]
    variances_ns2 = np.maximum(own_ns2 + np.sum(effects @ bank.covariance * effects, axis=1), 0.0)
    return np.sum(shapes * kalman.estimate.mean[states], axis=1) + effects @ bank.mean, variances_ns2


def _densities(kalman: Kalman) -> tuple[Floats, Floats]:
    """(satellite, state) as they have been estimated, and as they were assumed."""
    states = kalman.layout.members["clock"][:, :CLOCK_STATES]
    return kalman.noise.densities()[states], kalman.layout.states["density"][states]


def noise_factors(kalman: Kalman) -> Floats:
    """(satellite,) the Allan deviation that has been found over the one assumed, at 1,000 s."""
    found, assumed = (each @ allan_variances(np.array([1000.0]))[0] for each in _densities(kalman))
    return np.sqrt(np.divide(found, assumed, out=np.ones(len(found)), where=assumed > 0.0))


def _clock_keys(assumed: Assumptions, found: Floats, a_priori: Floats) -> dict[str, float]:
    """The keys of `Assumptions` that give the densities `found`, if those `told` came from `assumed`.

    A part of the white and the random-walk density stands in for flicker. What is found beyond the assumed density
    goes to the key of that noise, and a density that has fallen lowers its key in proportion.
    """
    flicker_ratio = found[FLICKER] / a_priori[FLICKER] if a_priori[FLICKER] else 1.0
    keys = {"clock_flicker_adev": assumed.clock_flicker_adev * np.sqrt(flicker_ratio)}
    for state, key, allan in (
        (PHASE, "clock_white_adev_1s", 1.0),
        (RATE, "clock_random_walk_adev_1000s", 1000.0 / 3.0),
    ):
        own = getattr(assumed, key) ** 2
        more = 1e-18 * allan * (found[state] - a_priori[state])
        keys[key] = np.sqrt(own + more if more > 0.0 else own * found[state] / a_priori[state])
    return keys


def estimated_assumptions(kalman: Kalman, satellites: dict[str, int]) -> Assumptions:
    """What the data say nothing of stays as it was given."""
    assumed = kalman.model.assumed
    levels = kalman.levels[: len(_WHITE_KEYS)]
    found = {
        key: np.sqrt(level["variance_ns2"])
        for key, level in zip(_WHITE_KEYS, levels, strict=True)
        if level["variance_ns2"] != level["assumed_ns2"]
    }
    found["pass_error_ns"] = assumed.pass_error_ns * np.sqrt(kalman.noise.pool_factors()[Pool.PASS])
    wanders = kalman.layout.members["station"][:, 1]
    if wanders.any():  # the median, because one failed station says nothing of the others
        found["station_wander_ns"] = np.sqrt(np.median(kalman.noise.densities()[wanders[wanders > 0]]))
    clocks = dict(assumed.clocks)
    if satellites:
        densities, a_priori = (each[list(satellites.values())] for each in _densities(kalman))
        own = [
            _clock_keys(assumed.of_clock(sv), *each) for sv, *each in zip(satellites, densities, a_priori, strict=True)
        ]
        usual = {key: float(np.sort([each[key] for each in own])[len(own) // 2]) for key in own[0]}
        found |= usual
        variances = densities @ allan_variances(np.array([30.0, 1000.0, 10_000.0])).T
        ratios = variances / np.sort(variances, axis=0)[len(own) // 2]
        for sv, keys, ratio in zip(satellites, own, ratios, strict=True):
            if sv in clocks or max(ratio.max(), 1.0 / ratio.min()) > _TYPICAL_FACTOR**2:
                clocks[sv] = ClockFigures(**(clocks[sv].model_dump() if sv in clocks else {}) | within_limits(keys))
    return assumed.model_copy(update=within_limits(found) | {"clocks": clocks})
