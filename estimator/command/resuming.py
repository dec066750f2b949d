"""One folder after another through the real-time filter, with the results of a single run over them all."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimator.estimates import Estimates
from estimator.files.observations_in import Earlier, read_folder
from estimator.files.state import STATE_FILE, Arrays, arrays_of, read_state, with_announced
from estimator.filters.calibrating.filters import CalibratingFilter
from estimator.filters.calibrating.stream import Stream
from estimator.filters.running import one_blas_thread
from estimator.observations import Observations, between_epochs
from estimator.relativity import Relativity
from estimator.support.errors import InputError
from estimator.support.timescale import utc_text

_EPOCH_ARRAYS = ("bias_ns", "sigma_ns", "rate_ns_per_s", "nis", "usable", "group_sigma_ns")


class Leg(NamedTuple):
    observations: Observations
    estimates: Estimates
    state: Arrays


def first_leg(options: CalibratingFilter, observations: Observations) -> Leg:
    return _run(Stream(options.setup_for(observations)), observations)


def next_leg(options: CalibratingFilter, folder: Path, calibrated: list[str], earlier_out: Path) -> Leg:
    """It starts at the epoch after the last of `earlier_out`."""
    path = earlier_out / STATE_FILE
    stream = read_state(path)
    setup = stream.setup
    for key, value in options.model_dump(exclude_unset=True).items():
        if value != (held := getattr(setup, key)):
            was = "not given" if held is None else f"{held:g}"
            raise InputError(f"--option {key}: it was {was} in {earlier_out}, and cannot change.")
    stream.retire()
    names = tuple(stream.index.satellites.of_label), tuple(stream.index.stations.of_label)
    earlier = Earlier(stream.gps_s(stream.epoch + 1), round(setup.step_s), setup.assumptions, *names)
    observations = read_folder(folder, calibrated, earlier)
    if len(observations.time_s) < 2:
        raise InputError(f"{folder}: reaches no epoch after {utc_text(earlier.last_gps_s)}, where {earlier_out} ended.")
    try:
        leg = _run(stream, observations)
    except InputError as error:
        raise InputError(f"{folder} does not fit {path}: {error}") from None
    arrays = {name: getattr(leg.estimates, name)[1:] for name in _EPOCH_ARRAYS}
    steps = [step._replace(epoch=step.epoch - 1) for step in leg.estimates.steps]
    alerts = [alert._replace(epoch=max(alert.epoch - 1, 0)) for alert in leg.estimates.alerts]
    estimates = replace(leg.estimates, steps=steps, alerts=alerts, **arrays)
    return Leg(_after_first_epoch(leg.observations), estimates, leg.state)


def _run(stream: Stream, observations: Observations) -> Leg:
    """The state is taken before the last epoch is used, since the next folder may hold more of that epoch."""
    state: Arrays = {}
    with one_blas_thread():
        estimates = stream.feed(observations, before_last_epoch=lambda: state.update(arrays_of(stream)))
    state["header"] = with_announced(state["header"], stream.announced)
    calibrated = tuple(name for name in observations.stations if name in stream.calibrated)
    # The state keeps the relativity that an earlier folder gave, and the estimates contain it.
    terms = stream.relativity[stream.index.satellites.numbers(observations.satellites)]
    relativity = Relativity(terms) if terms.any() else None
    return Leg(replace(observations, calibrated=calibrated, relativity=relativity), estimates, state)


def _after_first_epoch(observations: Observations) -> Observations:
    step_s = observations.step_s
    count = len(observations.time_s)
    return replace(
        observations,
        start_gps_s=observations.start_gps_s + step_s,
        crosslinks=between_epochs(observations.crosslinks, 1, count),
        downlinks=replace(observations.downlinks, time_s=np.subtract(observations.downlinks.time_s, step_s)),
        onboard=observations.onboard and between_epochs(observations.onboard, 1, count),
    )
