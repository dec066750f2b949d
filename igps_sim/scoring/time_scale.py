"""The fleet's common time as a time scale, beside what its clocks could give.

A corrected clock is the true one less the filter's estimate. The scale is the mean of the corrected clocks, against
true time. Of independent clocks with Allan variances σᵢ²(τ), no weighted mean does better at τ than

    1 / σ² = Σ 1 / σᵢ²        with weights wᵢ = σ² / σᵢ²

The ideal ensemble is that mean of this run's own clocks, weighted for each τ by their design parameters. It
therefore contains the same noise as the scale, and the ratio of the two scatters much less than either.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from estimator.estimates import Estimates
from estimator.observations import Observations
from estimator.support.arrays import Flags, Floats, Ints, brief_repr
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise, allan_deviation, maximum_time_interval_error, octave_spans, time_deviation
from igps_sim.clocks.satellites import behaviour, clocks_of, data_sheet, oscillator_of
from igps_sim.geometry.availability import spans_of
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.world import Truth

FEWEST_EPOCHS = 16
_SUPPORTED = 0.5  # links' noise of half the ideal ADEV adds 12 % to it
_PERFECT_AVAR = 1e-60  # stands for a clock with no noise, so that such clocks share all the weight
_SAMPLES_A_WEIGHT = 4
_JACKKNIFE_BLOCKS = 10


class Stability(NamedTuple):
    """Measures of stability, each with the shape (τ,)."""

    adev: Floats
    tdev_ns: Floats
    mtie_ns: Floats


class Weights(NamedTuple):
    """Each clock's weight in the time scale at one averaging time. Arrays are (satellite,)."""

    tau_s: float
    fitted: Floats
    standard_error: Floats
    ideal: Floats


@dataclass(frozen=True)
class TimeScale:
    hours: tuple[float, float]  # the span that is analysed
    referenced: bool  # at any time in that span
    tau_s: Floats
    scale: Stability
    best_clock: Stability  # at each τ, the one whose design figures are best
    ideal: Stability
    link_adev: Floats | None  # (τ,) what the links' white noise alone adds; None if they do not join the fleet
    weights: Weights | None  # None if the run is too short to fit a weight for every clock

    __repr__ = brief_repr

    @property
    def supported(self) -> Flags:
        """(τ,) where the links compare the clocks well enough to form the ideal ensemble."""
        if self.link_adev is None:
            return np.zeros(len(self.tau_s), bool)
        return self.link_adev < _SUPPORTED * self.ideal.adev

    @property
    def over_ideal(self) -> float | None:
        """The largest ratio of the scale's ADEV to the ideal one, over the τ that the links support.

        It is None if the scale has a reference, because the scale then follows that reference and not its clocks.
        """
        where = self.supported & (not self.referenced)
        return float(np.max(self.scale.adev[where] / self.ideal.adev[where])) if where.any() else None

    def summary(self, satellites: tuple[str, ...]) -> dict[str, Any]:
        curves = {"scale": self.scale, "best_clock": self.best_clock, "ideal_ensemble": self.ideal}
        weights: dict[str, Any] | None = None
        if self.weights:
            columns = {name: each for name, each in self.weights._asdict().items() if name != "tau_s"}
            weights = {"tau_s": self.weights.tau_s}
            weights |= {name: dict(zip(satellites, each.tolist(), strict=True)) for name, each in columns.items()}
        return {
            "hours": list(self.hours),
            "referenced": self.referenced,
            "tau_s": self.tau_s.tolist(),
            **{name: {key: each.tolist() for key, each in own._asdict().items()} for name, own in curves.items()},
            "link_adev": None if self.link_adev is None else self.link_adev.tolist(),
            "supported": self.supported.tolist(),
            "weights": weights,
        }


def time_scale(
    scenario: Scenario,
    geometry: Geometry,
    inputs: Inputs,
    observations: Observations,
    truth: Truth,
    estimates: Estimates,
) -> TimeScale:
    epochs = _span(scenario, truth)
    step_s = float(scenario.step_s)
    scale_ns = (truth.signal_ns[epochs] - estimates.bias_ns[epochs]).mean(axis=1)
    free_ns = _free_clocks_ns(scenario, geometry, truth)[epochs]
    spans = octave_spans(len(scale_ns))
    tau_s = spans * step_s
    ideal = _ideal_weights(scenario, geometry, inputs, tau_s)
    link_ns = _link_noise_ns(scenario, observations, epochs, ideal)
    weights = None
    enough = np.flatnonzero(len(scale_ns) // spans >= _SAMPLES_A_WEIGHT * free_ns.shape[1] + _JACKKNIFE_BLOCKS)
    if len(enough):
        longest = enough[-1]
        weights = Weights(float(tau_s[longest]), *fit_weights(scale_ns, free_ns, spans[longest]), ideal[longest])
    return TimeScale(
        hours=(epochs.start * step_s / 3600.0, (epochs.stop - 1) * step_s / 3600.0),
        referenced=bool(truth.referenced[epochs].any()),
        tau_s=tau_s,
        scale=_stability([scale_ns] * len(spans), spans, step_s),
        best_clock=_stability(list(free_ns.T[ideal.argmax(axis=1)]), spans, step_s),
        ideal=_stability(list(ideal @ free_ns.T), spans, step_s),
        link_adev=None if link_ns is None else np.sqrt(3.0) * 1e-9 * link_ns / tau_s,  # of white phase noise
        weights=weights,
    )


def _span(scenario: Scenario, truth: Truth) -> slice:
    """The epochs to analyse: the scored ones, or a loss of the reference if it covers most of them."""
    first = scenario.first_scored_epoch
    for loss in spans_of(~truth.referenced):
        start = max(loss.start, first)
        if loss.stop - start >= max((scenario.epochs - first) / 2.0, FEWEST_EPOCHS):
            return slice(start, loss.stop)
    return slice(first, scenario.epochs)


def _stability(phases_ns: list[Floats], spans: Ints, step_s: float) -> Stability:
    """Computes each measure at each span, from the phase record that is given for that span."""
    rows = [
        (
            1e-9 * allan_deviation(phase_ns, step_s, span),
            time_deviation(phase_ns, span),
            maximum_time_interval_error(phase_ns, span),
        )
        for phase_ns, span in zip(phases_ns, spans[:, None], strict=True)
    ]
    return Stability(*np.hstack(rows))


def _free_clocks_ns(scenario: Scenario, geometry: Geometry, truth: Truth) -> Floats:
    """(epoch, satellite) the true clocks without adjustments, steering and relativity, which are not noise."""
    free_ns = truth.clock_ns - (0.0 if truth.steering_ns is None else truth.steering_ns)
    steps = truth.adjustments
    for index, (satellite, epoch) in enumerate(zip(steps.satellite, steps.epoch, strict=True)):
        since_s = geometry.time_s[epoch:] - steps.time_s[index]
        free_ns[epoch:, satellite] -= steps.size_ns[index] + steps.rate_ns_per_s[index] * since_s
    if scenario.clocks.relativity:
        free_ns -= geometry.relativity_ns.T
    if scenario.clocks.flattening_relativity:
        free_ns -= geometry.flattening_relativity_ns.T
    return free_ns


def _ideal_weights(scenario: Scenario, geometry: Geometry, inputs: Inputs, tau_s: Floats) -> Floats:
    """(τ, satellite) the inverse Allan variances, normalised. A drift d adds (d τ)² / 2 to a variance."""
    variances = []
    clocks = clocks_of(scenario, geometry.fleet)
    for sv in geometry.satellites:
        own = oscillator_of(clocks, sv, scenario.step_s, inputs)
        found = behaviour(own, scenario.step_s, inputs)
        noise = found if isinstance(found, ClockNoise) else data_sheet(own, scenario.step_s, inputs)
        drift_per_s = 0.0 if own.record else np.hypot(own.drift_per_day, own.mean_drift_per_day) / DAY_S
        variances.append(noise.adev(tau_s) ** 2 + (drift_per_s * tau_s) ** 2 / 2.0 + _PERFECT_AVAR)
    # Equal clocks then have a ratio of exactly 1, and a weight of exactly 1/n. Otherwise the rounding error of their
    # weights would appear in `_link_noise_ns` as a tiny link noise.
    weights = np.transpose(np.min(variances, axis=0) / variances)
    return weights / weights.sum(axis=1, keepdims=True)


def _link_noise_ns(scenario: Scenario, observations: Observations, epochs: slice, weights: Floats) -> Floats | None:
    """(τ,) the σ that one epoch's link noise adds in transferring the weighted mean w to the plain mean u:

        σ² = (w − u)ᵀ L⁺ (w − u)

    L is the Laplacian of the links, each weighted by the share of epochs that measure it over its variance.
    If all the clocks are equally stable, then w = u. The plain mean needs no comparison of clocks, so σ is zero.
    """
    links = observations.crosslinks
    budget = scenario.crosslinks
    count = len(observations.satellites)
    noise_ns = np.where(links.cross_plane, budget.cross_plane_noise_ns, budget.in_plane_noise_ns)
    noise_ns = np.minimum(noise_ns, budget.uwp_noise_ns if budget.uwp else np.inf)
    measured = np.isfinite(links.offset_ns[epochs]).mean(axis=0)
    # Weights more than twelve decades apart would make the Laplacian singular, and change nothing that shows.
    least_ns = max(1e-4, 1e-6 * noise_ns.max(initial=0.0))
    adjacency = np.zeros((count, count))
    np.add.at(adjacency, (links.satellite_a, links.satellite_b), measured / np.maximum(noise_ns, least_ns) ** 2)
    adjacency += adjacency.T
    if connected_components(adjacency > 0.0)[0] > 1:
        return None
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    # The contrasts sum to zero, so any one satellite may be held fixed.
    contrast = (weights - 1.0 / count)[:, 1:]
    return np.sqrt(np.einsum("ts,st->t", contrast, np.linalg.solve(laplacian[1:, 1:], contrast.T)))


def fit_weights(scale_ns: Floats, clocks_ns: Floats, span: int) -> tuple[Floats, Floats]:
    """Fits the weights in Δ²s = Σ wᵢ Δ²xᵢ by least squares, with standard errors. This works for any filter.

    Δ² is the second difference of means over `span` epochs, which averages the links' noise down. Neighbouring
    differences are correlated, so the errors are the jackknife's, leaving out one block of them at a time.
    `scale_ns` (s) is (epoch,), and `clocks_ns` (x) is (epoch, satellite).
    """
    table_ns = np.column_stack([clocks_ns, scale_ns])
    means_ns = table_ns[: len(table_ns) // span * span].reshape(-1, span, table_ns.shape[1]).mean(axis=1)
    differences_ns = np.diff(means_ns, 2, axis=0)
    block = np.arange(len(differences_ns)) * _JACKKNIFE_BLOCKS // len(differences_ns)

    def fitted(rows_ns: Floats) -> Floats:
        return np.linalg.lstsq(rows_ns[:, :-1], rows_ns[:, -1], rcond=None)[0]

    without_each = [fitted(differences_ns[block != each]) for each in range(_JACKKNIFE_BLOCKS)]
    return fitted(differences_ns), np.sqrt((_JACKKNIFE_BLOCKS - 1) * np.var(without_each, axis=0))
