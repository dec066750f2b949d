"""The fault test between two updates, on the samples around those that the gate has held back.

No update has used these samples, so their joint covariance S is known exactly. The test is the same as that of an
update, on fewer normal points. It changes the mixture of the open faults, and neither the mean nor the covariance.
"""

import numpy as np

from estimator.filters.calibrating import faults
from estimator.filters.calibrating.cases import Innovations, columns_of
from estimator.filters.calibrating.faults import Part
from estimator.filters.calibrating.hypotheses import CONCEIVABLE
from estimator.filters.calibrating.matrices import ROUNDING, BlockCholesky
from estimator.filters.calibrating.memory import Memory
from estimator.filters.calibrating.model import RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.normal_points import Equations, equations_of
from estimator.filters.calibrating.samples import DROPPED, HELD, USED
from estimator.support.arrays import Flags

_MOST_CHANNELS = 64  # and a sixteenth of all. With more, an update is quicker.


def quick_test(memory: Memory, wanted: Flags, first_sample: int) -> bool:
    """For the `wanted` channels. `first_sample` is the first of this epoch. Returns whether an update must follow."""
    cases, tracking = memory.cases, memory.tracking
    _drop_straddling(memory, wanted, first_sample)
    chosen, playing = _neighbourhood(memory, wanted)
    if (
        np.count_nonzero(chosen)
        > _MOST_CHANNELS + np.count_nonzero(memory.layout.channels["latest"] > memory.start) // 16
    ):
        return True
    # The last two samples of each channel stand alone, since a step would be between them.
    points = memory.points(np.where(chosen, 1, -1), np.full(len(chosen), 2))
    equations = equations_of(memory.layout, points, memory.forecaster.shapes, memory.forecaster.densities)
    innovations = _innovations(memory, equations, playing)
    cases.test(memory.context(), innovations, playing, memory.start, memory.epoch)
    # If no fault explains a channel that keeps failing the gate, the forecast is what is wrong.
    repeated = wanted & tracking["repeated"]
    if repeated.any():
        repeated &= (faults.signs_of(memory.reach, cases.table) != 0.0) @ cases.table["probability"] < 0.5
    _settle_outliers(memory, equations.points, innovations.held)
    tracking["tested"][chosen] = (tracking["tested"] + tracking["untested"])[chosen] * ~np.any(
        wanted & tracking["failed"]
    )
    tracking["held"][chosen] = tracking["untested"][chosen] = 0
    return bool(repeated.any())


def _drop_straddling(memory: Memory, wanted: Flags, first_sample: int) -> None:
    """A downlink sample is a mean over an epoch, and so may have only a part of a step that a link has just shown."""
    channels, tracking = memory.layout.channels, memory.tracking
    own = wanted & (channels["station"] < 0) & tracking["failed"] & ~tracking["repeated"]
    stepped = np.zeros(len(memory.clocks) + 1, bool)
    stepped[channels["a"][own]] = stepped[channels["b"][own]] = True
    recent = memory.samples[first_sample:]
    recent["status"][(recent["count"] > 1) & stepped[channels["a"][recent["channel"]]]] = DROPPED


def _neighbourhood(memory: Memory, wanted: Flags) -> tuple[Flags, Flags]:
    """The channels and the open candidates that bear on the `wanted` channels."""
    channels, table = memory.layout.channels, memory.cases.table
    a, b = channels["a"], channels["b"]
    ends = np.zeros(len(memory.clocks) + 1, bool)
    ends[a[wanted]] = ends[b[wanted]] = True
    ends[SYSTEM_TIME] = False
    chosen = ends[a] | ends[b]
    stations = channels["station"][wanted & (b == SYSTEM_TIME)]
    if len(stations):  # several references may have a fault of every clock or every receiver in common
        chosen |= (b == SYSTEM_TIME) & ((len(stations) > 1) | (channels["station"] == stations[0]))
    heard = channels["latest"] > memory.start
    chosen &= heard
    playing = np.zeros(len(table), bool)
    conceivable = table["probability"] > CONCEIVABLE
    if conceivable.any():
        shows = (faults.signs_of(memory.reach, table) != 0.0) & heard[:, None]
        while (more := conceivable & shows[chosen].any(axis=0) & ~playing).any():
            playing |= conceivable & (table["cluster"][:, None] == table["cluster"][more]).any(axis=1)
            chosen |= shows @ playing
    datum = np.append(memory.clocks["datum"], SYSTEM_TIME)
    forecast = (memory.forecast.expected["count"][: len(chosen)] > 0) & (datum[a] == datum[b])
    return chosen & forecast, playing


def _innovations(memory: Memory, equations: Equations, playing: Flags) -> Innovations:
    cases, points = memory.cases, equations.points
    used = np.zeros(len(memory.layout.states), bool)
    used[equations.state[equations.design != 0.0]] = True
    states = np.flatnonzero(used)
    design = np.zeros((len(points), len(states) + 1))
    design[np.arange(len(points))[:, None], (used.cumsum() * used)[equations.state]] = equations.design
    design = design[:, 1:]
    covariance = memory.estimate.covariance.of(states, memory.forecaster.priors)
    innovation = equations.noise() + design @ covariance @ design.T
    innovation.flat[:: len(points) + 1] += ROUNDING * (design**2 @ covariance.diagonal() + innovation.diagonal())
    value_ns = points["value_ns"] - design @ memory.estimate.mean[states]
    # The candidates that take no part are corrected for, and what is unknown of them counts as noise.
    others = ~playing & (cases.table["probability"] > CONCEIVABLE)
    if others.any():
        columns, own = cases.signatures(memory.reach, equations, others, memory.start), columns_of(others)
        value_ns -= columns @ cases.mean[own]
        innovation += columns @ cases.covariance[own][:, own] @ columns.T
    factor = BlockCholesky(innovation)
    weight = factor.inverse()
    held = memory.samples["status"][points["sample"]] == HELD
    return Innovations(equations, value_ns, weight, weight.dot, factor.whiten, held, False)


def _settle_outliers(memory: Memory, points: np.ndarray, held: Flags) -> None:
    """A sample stays held while it may be an outlier. One that is an outlier is dropped, and needs no candidate."""
    cases, status = memory.cases, memory.samples["status"]
    status[points["sample"][held]] = USED
    outliers = (cases.table["part"] == Part.POINT.value) & ~cases.table["absorbed"]
    for k in np.flatnonzero(outliers).tolist():
        channel, onset, accepted = cases.table[["member", "onset", "accepted"]][k].tolist()
        own = points["sample"][(points["channel"] == channel) & (points["first"] == onset)]
        status[own] = DROPPED if accepted else HELD
        if accepted:
            seen = memory.outliers[memory.layout.channels["kind"][channel]]
            seen["count"] += 1.0
            seen["log_ns2"] += np.log(cases.mean[2 * k] ** 2 + RESOLUTION_NS**2)
    cases.remove(outliers & cases.table["accepted"])
