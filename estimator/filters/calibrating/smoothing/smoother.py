"""Estimates from the whole run: the real-time filter, its blocks again with every fault known, and a pass backward."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from estimator.estimates import UNTIED_NS, Estimates, Step
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.plan import station_biases
from estimator.filters.calibrating.size import check_smoother_bytes
from estimator.filters.calibrating.slow.kalman import UNTOUCHED, Belief, Gain, Innovation, Stage
from estimator.filters.calibrating.slow.stage import nothing_known
from estimator.filters.calibrating.slow.states import with_births
from estimator.filters.calibrating.slow.views import View, Views
from estimator.filters.calibrating.smoothing.backward import no_hindsight, step_back
from estimator.filters.calibrating.smoothing.record import Record, Recorder
from estimator.filters.calibrating.smoothing.retrace import Retracer, Scores
from estimator.filters.calibrating.stream import Setup, Stream
from estimator.observations import Observations
from estimator.support.arrays import Floats


class _Targets(NamedTuple):
    """Quantities A·x whose variances are wanted."""

    prior: Floats  # diag(A·P·Aᵀ)
    with_state: Floats  # A·P
    reach: Floats  # A·diffuse


class _Kept(NamedTuple):
    """Of one block."""

    stage: Stage
    gain: Gain
    at_start: _Targets  # signal time
    at_end: _Targets  # signal time, and then signal time where channels measured it


def smooth(setup: Setup, observations: Observations) -> Estimates:
    stream = Stream(setup, observations.calibrated)
    forward = stream.forward
    model = forward.model
    recorder = forward.on_update = Recorder(forward.memory)
    estimates = stream.feed(observations)
    late = stream.events(forward.finish())
    slow = forward.memory.slow
    station_ns, station_ns2 = station_biases(model, slow, slow.window.mixed_into(slow.belief))
    # Closing overwrites the belief, so nothing may read it after this.
    records = recorder.with_faults_known(slow.window.close(slow.belief, slow.states, np.inf, model.step_s)[1])

    scores = _run_backward(_run_forward(model, records, len(observations.satellites)))
    retracer = Retracer(model, forward.memory.monitor.channels, forward.figures, len(observations.time_s))
    for record in records:
        retracer.add(record, scores.pop())
    output = retracer.finish()
    stream.restore(output, stream.known_ns(-1, len(output.bias_ns) + 1))
    steps = [Step(epoch, observations.satellites.index(sv), size_ns) for epoch, sv, size_ns in late.steps]
    return replace(
        estimates,
        bias_ns=output.bias_ns,
        sigma_ns=np.sqrt(output.variance_ns2),
        rate_ns_per_s=output.rate_ns_per_s,
        steps=[*estimates.steps, *steps],
        alerts=[*estimates.alerts, *late.alerts],
        usable=output.variance_ns2 < UNTIED_NS**2,
        group_sigma_ns=None,
        station_bias_ns=station_ns,
        station_sigma_ns=np.sqrt(station_ns2),
    )


def _run_forward(model: Model, records: list[Record], satellites: int) -> list[_Kept]:
    everyone = np.arange(satellites)
    belief = nothing_known()
    kept = []
    held_bytes = 0
    for record in records:
        start = Views(model, record.states, 0)
        end = Views(model, record.system.layout.next_states, 0)
        belief = with_births(belief, record.system.births)
        at_start = _targets([start.of("clock", everyone, record.scales).plus(start.offset(everyone))], belief)
        innovation = Innovation(belief, record.system.stage())
        belief = innovation.update()
        signals = [end.of("clock", everyone, record.scales), end.of("level", everyone)]
        at_end = _targets([each.plus(end.offset(everyone)) for each in signals], belief)
        kept.append(_Kept(innovation.stage, innovation.gain(), at_start, at_end))
        held_bytes += kept[-1].gain.gain.nbytes + 3 * at_start.with_state.nbytes
        check_smoother_bytes(held_bytes)
    return kept


def _targets(views: list[View], belief: Belief) -> _Targets:
    parts = []
    for view in views:
        rows, values = np.broadcast_arrays(np.arange(len(view.states))[:, None], view.coefficients[0])
        shape = (len(view.states), len(belief.mean))
        matrix = csr_array(coo_array((values.ravel(), (rows.ravel(), view.states.ravel())), shape))
        parts.append((view.variance(belief.covariance)[0], matrix @ belief.covariance, matrix @ belief.diffuse))
    return _Targets(*map(np.concatenate, zip(*parts, strict=True)))


def _run_backward(kept: list[_Kept]) -> list[Scores]:
    """Last block first. It empties `kept`."""
    hindsight = no_hindsight(kept[-1].at_end.with_state.shape[1], kept[-1].at_end.reach.shape[1])
    scores = []
    while kept:
        block = kept.pop()
        after = hindsight.before(block.at_end.with_state.shape[1], block.at_end.reach.shape[1])
        hindsight, row_score = step_back(after, block.stage, block.gain)
        end_ns2, level_ns2 = after.variances(*block.at_end).reshape(2, -1)
        tied = np.all(np.abs(block.at_start.reach @ hindsight.never) < UNTOUCHED, axis=1)
        variances_ns2 = np.array([hindsight.variances(*block.at_start), end_ns2, level_ns2])
        scores.append(
            Scores(block.stage, hindsight.score, hindsight.solved, row_score, after.score.copy(), variances_ns2, tied)
        )
    return scores
