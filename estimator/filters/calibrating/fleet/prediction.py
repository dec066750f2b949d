"""The prediction of a block, from the ensembles in the slow stage and the small filters beside it."""

import numpy as np

from estimator.filters.calibrating.fleet import ensembles
from estimator.filters.calibrating.fleet.stage import Fleet
from estimator.filters.calibrating.model.samples import RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.slow.kalman import Belief
from estimator.filters.calibrating.slow.prediction import Prediction, apart_ns2, expect, joining, slope_of
from estimator.filters.calibrating.slow.views import Views, between, group_means
from estimator.support.arrays import Floats


def predict_ensembles(
    fleet: Fleet,
    views: Views,
    belief: Belief,
    channels: np.ndarray,
    at_start: np.ndarray,
    scales: Floats,
    link_scale: float,
) -> Prediction:
    """As slow.prediction.predict. `link_scale` is of the links' errors that have no state."""
    model = views.model
    owner = views.states.owner
    covariance = belief.covariance
    everyone = np.arange(len(owner))
    a, b, kind = (channels[name] for name in ("a", "b", "kind"))
    link = b != SYSTEM_TIME
    share = ensembles.shares(model, owner, fleet.clocks, scales)
    clock = views.of("clock", everyone, group_means(scales, owner, share**2))
    level = views.of("level", everyone)
    offset = views.offset(everyone)
    signal = clock.plus(offset)

    path = model.paths["clock"]
    outputs = path.outputs[: views.span + 1]
    own_ns = outputs @ fleet.clocks.mean.T
    expected_ns, doubt_ns2 = expect(views, belief, channels, at_start, np.flatnonzero(~link), clock)
    error_ns, error_ns2 = fleet.links.predict(model, views.span)
    error_ns2 += fleet.links.constants["variance_ns2"] + link_scale * model.unmodelled_ns2[kind]
    expected_ns += own_ns[:, a] + link * (error_ns - own_ns[:, b])
    usable = (owner[a] == owner[b]) & (fleet.links.constants["run"] == at_start["run"])
    doubt_ns2[:, link] = np.where(usable, error_ns2, np.inf)[:, link]

    # A clock's own filter follows it as its links show it, errors and all, so it is no better known than they are.
    holding = np.flatnonzero(link & at_start["on"])
    ends = np.append(a[holding], b[holding])
    link_ns2 = np.tile(error_ns2[0, holding] + model.white_ns2[kind[holding]], 2)
    link_ns2 = np.bincount(ends, link_ns2, len(owner)) / np.maximum(np.bincount(ends, minlength=len(owner)), 1)
    own_ns2 = between(outputs, fleet.clocks.covariance, outputs) + (scales @ path.variances[:, : views.span + 1]).T
    linked = views.states.shares_clock(len(owner))
    own_ns2 = linked * (own_ns2 + link_ns2)

    signal_ns = signal.mean(belief.mean) + own_ns
    floor_ns2 = signal.variance(covariance)
    return Prediction(
        signal_ns=signal_ns,
        slope=slope_of(signal_ns),
        base_ns2=level.plus(offset).variance(covariance),
        floor_ns2=floor_ns2,
        total_ns2=floor_ns2 + own_ns2,
        gain_ns2=np.maximum(own_ns2, RESOLUTION_NS**2),
        common_ns2=np.maximum(clock.plus(level, -1.0).variance(covariance), RESOLUTION_NS**2),
        apart_ns2=apart_ns2(offset, covariance, owner),
        tied=views.states.has("clock", everyone) & signal.known(belief),
        group=owner.copy(),
        expected_ns=expected_ns,
        doubt_ns2=doubt_ns2,
        run=at_start["run"].copy(),
        joins=joining(channels, at_start["on"], owner),
        ensembles=True,
    )
