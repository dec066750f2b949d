"""From the slow stage's belief to what the fast stage needs for the coming block."""

import numpy as np

from estimator.filters.calibrating.fast import schedule
from estimator.filters.calibrating.fast.epochs import Plan
from estimator.filters.calibrating.faults.findings import DOUBT_SIGMAS, doubts_ns2
from estimator.filters.calibrating.faults.parts import EVERY, Part
from estimator.filters.calibrating.fleet.prediction import predict_ensembles
from estimator.filters.calibrating.memory import Memory
from estimator.filters.calibrating.model.clock import unseen_step_terms
from estimator.filters.calibrating.model.samples import NEVER, SYSTEM_TIME
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow.kalman import Belief
from estimator.filters.calibrating.slow.prediction import Prediction, predict
from estimator.filters.calibrating.slow.stage import Slow
from estimator.filters.calibrating.slow.views import Views
from estimator.support.arrays import Flags, Floats

_LOW_OBLIQUITY = 4.0  # of a downlink near the horizon


def plan_of(model: Model, memory: Memory, figures: np.ndarray) -> Plan:
    slow = memory.slow
    channels = memory.monitor.channels
    views = Views(model, slow.states, memory.block.span)
    belief = slow.window.mixed_into(slow.belief)
    link_scale = slow.learning.scale("link")
    if memory.fleet.in_use:
        prediction = predict_ensembles(
            memory.fleet, views, belief, channels, memory.block.at_start, memory.block.scales, link_scale
        )
    else:
        prediction = predict(views, belief, channels, memory.block.at_start, memory.block.scales)
    _add_ramps(prediction, slow, belief, channels)
    return Plan(
        start=memory.block.start,
        longest=model.longest,
        step_s=model.step_s,
        pass_s=model.pass_s,
        prediction=prediction,
        members=np.bincount(prediction.group)[prediction.group],
        doubted=_doubted(model, slow),
        # In an ensemble the slow stage cannot find a step of one clock: it would blame the downlink.
        seen=np.where(slow.states.shares_clock(len(figures)), NEVER, slow.seen),
        unseen_terms=unseen_step_terms(figures, model.step_s),
        steps_per_ns=figures["steps_per_s"] * model.step_s / np.maximum(figures["step_ns"], 1.0),
        slack_ns2=link_scale * model.unmodelled_epochs * model.unmodelled_ns2[channels["kind"]],
        stations=_stations(model, slow, belief),
    )


def station_biases(model: Model, slow: Slow, belief: Belief) -> tuple[Floats, Floats]:
    """Means and variances."""
    place = slow.states.index("station", np.arange(len(slow.calibrated)))[:, 0]
    return belief.mean[place], np.where(place, belief.covariance[place, place], slow.station_priors_ns2(model))


def _stations(model: Model, slow: Slow, belief: Belief) -> np.ndarray:
    assumed = model.assumed
    learning = slow.learning
    stations = np.zeros(len(slow.calibrated), schedule.STATION)
    stations["bias_ns"], bias_ns2 = station_biases(model, slow, belief)
    stations["white_ns2"] = slow.tracks.noise.variance_ns2(slow.downlink_white_ns2(model)).mean(axis=1)
    track_ns2 = learning.scale("pass") * assumed.pass_error_ns**2 + learning.scale("tilt") * model.tilt_ns**2
    stations["lasting_ns2"] = bias_ns2 + learning.scales("wander") * assumed.station_wander_ns**2 + track_ns2
    overhead_ns = assumed.zenith_residual_ns + assumed.ionosphere_ns + assumed.ionosphere_daily_ns
    stations["atmosphere_ns2"] = (_LOW_OBLIQUITY * overhead_ns / 2.0) ** 2
    return stations


def _doubted(model: Model, slow: Slow) -> Flags:
    """(satellite,) whether a conceivable hypothesis would put its time far from where the likeliest has it."""
    if not len(slow.window.candidates) or len(slow.window.posterior.probability) == 1:
        return np.zeros(len(slow.seen), bool)
    posterior = slow.window.posterior
    views = Views(model, slow.states, 0)
    everyone = np.arange(len(slow.seen))
    signal = views.of("level", everyone).plus(views.offset(everyone))
    means_ns, variances_ns2 = posterior.effects(signal.at_start(slow.belief.sensitivity))
    likeliest_ns2 = signal.variance(slow.belief.covariance)[0] + variances_ns2[0]
    return doubts_ns2(posterior, means_ns, variances_ns2, means_ns[0]) > DOUBT_SIGMAS**2 * likeliest_ns2


def _add_ramps(prediction: Prediction, slow: Slow, belief: Belief, channels: np.ndarray) -> None:
    """Parts that drift go on drifting through the block."""
    window = slow.window
    slopes = belief.mean[slow.states.index("ramp", window.ramps["number"])[:, 0]]
    drifting = [(*ramp[1:], slope) for ramp, slope in zip(window.ramps.tolist(), slopes, strict=True)]
    if len(window.candidates):
        slopes = window.posterior.mean[1::2]
        drifting += zip(
            *(each[slopes != 0.0] for each in (window.candidates["part"], window.candidates["member"], slopes)),
            strict=True,
        )
    ahead = np.arange(len(prediction.signal_ns))[:, None]
    for part, member, slope in drifting:
        if part == Part.TRANSMITTER:
            prediction.signal_ns[:, slice(None) if member == EVERY else [member]] += slope * ahead
        elif part in (Part.LINK, Part.RECEIVER):
            prediction.expected_ns[:, channels["b"] == SYSTEM_TIME if member == EVERY else [member]] += slope * ahead
