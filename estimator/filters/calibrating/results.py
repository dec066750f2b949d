"""The filter's results other than the clocks: steps, alerts, calibration and the estimated noise parameters."""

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

_ABNORMAL_STEP = 10.0  # a step of this many times the assumed size of an adjustment also raises an alert (chosen)
_ROUTINE_SIGMAS = 3.0  # a step within this many σ of a component's assumed slow error raises no alert (chosen)
_WHITE_KEYS = ("in_plane_noise_ns", "cross_plane_noise_ns", "uwp_noise_ns", "onboard_noise_ns")  # by Kind
_POOL_KEYS = {
    "pass_error_ns": Pool.PASS,
    "in_plane_systematic_ns": Pool.LINK_ERROR,
    "cross_plane_systematic_ns": Pool.LINK_ERROR,
}
# A clock whose Allan deviation is within this factor of the median gets no entry of its own (chosen).
_TYPICAL_FACTOR = 2.0


class Events(NamedTuple):
    """Steps and alerts, with epochs counted from the filter's start."""

    steps: list[tuple[int, str, float]]  # epoch, SV and size in ns
    alerts: list[Alert]

    def followed_by(self, later: "Events") -> "Events":
        return Events(self.steps + later.steps, self.alerts + later.alerts)


def events_of(detections: list[Detection], kalman: Kalman, index: Index, smallest_step_ns: float) -> Events:
    """Convert detections, which have numbers, to steps and alerts, which have labels."""
    events = Events([], [])
    satellites = index.satellites.labels() if detections else {}
    for _, together in groupby(detections, key=lambda detection: detection.epoch):
        found = [(detection, _is_routine(detection, kalman)) for detection in together]
        # If one of the suspects is a routine event, the others raise no alert.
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
    """Whether it is an adjustment, or a step of a station, link or receiver that is within its assumed slow error."""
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
        # The estimates follow the only reference, but the data cannot show whether it or the clocks moved.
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
    """(satellite, state) the estimated and the assumed noise densities of the clocks."""
    states = kalman.layout.members["clock"][:, :CLOCK_STATES]
    return kalman.noise.densities()[states], kalman.layout.states["density"][states]


def noise_factors(kalman: Kalman) -> Floats:
    """(satellite,) the estimated Allan deviation over the assumed one, at 1,000 s."""
    found, assumed = (each @ allan_variances(np.array([1000.0]))[0] for each in _densities(kalman))
    return np.sqrt(np.divide(found, assumed, out=np.ones(len(found)), where=assumed > 0.0))


def _clock_keys(assumed: Assumptions, found: Floats, a_priori: Floats) -> dict[str, float]:
    """The keys of `Assumptions` that give the densities `found`, where `assumed` gave the densities `a_priori`.

    Part of the white and the random-walk density stands in for flicker noise. An increase of a density is therefore
    added to the key of that noise, and a decrease lowers the key in proportion.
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
    """The assumptions with the estimated noise parameters. Parameters that the data do not determine are unchanged."""
    assumed = kalman.model.assumed
    levels = kalman.levels[: len(_WHITE_KEYS)]
    found = {
        key: np.sqrt(level["variance_ns2"])
        for key, level in zip(_WHITE_KEYS, levels, strict=True)
        if level["variance_ns2"] != level["assumed_ns2"]
    }
    factors = np.sqrt(kalman.noise.pool_factors())
    found |= {key: getattr(assumed, key) * factors[pool] for key, pool in _POOL_KEYS.items()}
    wanders = kalman.layout.members["station"][:, 1]
    if wanders.any():  # the median, so that one failed station does not affect the others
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
