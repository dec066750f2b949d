"""The covariance lower bound of the error that `requirement_on` selects.

The filter's covariance P is the same for every choice. With C the rows that give the signal times:

    between satellites    mean of diag(C P Cᵀ), less the variance of the fleet's mean
    broadcast, at age t   mean of diag(C F P Fᵀ Cᵀ) + Q, where F and Q carry the states over t

For a clock with no flicker, the second is P_xx + 2t P_xy + t² P_yy + q₁t + q₂t³/3, and the like terms of its drift.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from estimator.filters.running import one_blas_thread
from estimator.support.arrays import Floats
from estimator.support.errors import InputError
from estimator.support.timescale import DAY_S
from igps_sim.covariance.analysis import MOST_OPERATIONS, Analysis, Bound, refine
from igps_sim.covariance.clocks import states_of
from igps_sim.covariance.system import NO_STATE, Nodes, SatelliteTerm
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario

RISK_OF_A_RUN = 0.05  # the probability that a run exceeds the level that is reported for "every error"
_LEAST_VARIANCE_NS2 = 1e-24
_NODES_AN_AGE = 2  # so that the states follow the clock's flicker over the time for which it is predicted
_MOST_OPERATIONS = MOST_OPERATIONS / 5.0  # for closer nodes than the signal error needs


def check_judged(scenario: Scenario) -> None:
    """Refuses an error that is not that of a linear estimator with Gaussian errors."""
    if scenario.requirement_on == "user_time":
        raise InputError(
            "requirement_on: covariance analysis does not cover a receiver's time, so user_time has no bound. Use "
            "`method: trials`."
        )
    if scenario.clocks.steering and scenario.requirement_on in ("broadcast", "steered"):
        raise InputError("requirement_on: covariance analysis does not cover the steering loop. Use `method: trials`.")
    is_overtaken = scenario.clocks.adjustments.enabled and not scenario.users.adjustments_announced
    if scenario.requirement_on == "broadcast" and is_overtaken and scenario.correction_age_epochs:
        raise InputError(
            "requirement_on: unannounced adjustments dominate the broadcast error. They are far from Gaussian, so "
            "covariance analysis cannot model them. Use `method: trials`, or set users.adjustments_announced."
        )


def judged_bound(scenario: Scenario, inputs: Inputs, most_operations: float = MOST_OPERATIONS) -> Bound:
    with one_blas_thread():
        first = Analysis(scenario, geometry_of(scenario, inputs), inputs)
        analysis, signal = refine(first, first.solve(), most_operations)
        if scenario.requirement_on == "between_satellites":
            own_ns2 = signal._variances_ns2
            common_ns2 = analysis.variance_ns2(_fleet_mean(analysis.signal))
            # The mean over satellites is exact. Each one's part of it is taken from its excess over the common error.
            excess_ns2 = np.maximum(own_ns2 - common_ns2, _LEAST_VARIANCE_NS2)
            between_ns2 = (own_ns2 - common_ns2).mean(axis=1, keepdims=True)
            parts = excess_ns2 / excess_ns2.mean(axis=1, keepdims=True)
            return signal._of(signal.time_s, parts * between_ns2, _scored_s(scenario))
        if scenario.requirement_on == "broadcast" and scenario.correction_age_epochs:
            return _broadcast(scenario, analysis, signal)
        return signal


def _scored_s(scenario: Scenario) -> Floats:
    first = scenario.first_broadcast_epoch if scenario.requirement_on == "broadcast" else scenario.first_scored_epoch
    return np.arange(first, scenario.epochs) * float(scenario.step_s)


def gaussian_level_ns(scenario: Scenario, judged: Bound) -> float:
    """The size L that holds the required fraction of errors, if each is Gaussian with the bound's σᵢ(t).

        mean over satellites i and scored times t of erfc(L / √2 σᵢ(t)) = max(1 − fraction, α / N)

    No size holds every Gaussian error, so "every error" means that a run has none beyond L with a probability of
    1 − α. By the union bound, that holds when α / N of its N errors are expected to be beyond L, however they are
    correlated. One equation serves every fraction, so a stricter requirement never gives a smaller L.
    """
    if not judged.bound_2sigma_ns:
        return 0.0
    scored_s = _scored_s(scenario)
    time_s = np.union1d(np.clip(judged.time_s, scored_s[0], scored_s[-1]), scored_s[[0, -1]])
    half_step_s = scenario.step_s / 2.0
    edges_s = np.concatenate([[time_s[0] - half_step_s], (time_s[1:] + time_s[:-1]) / 2.0, [time_s[-1] + half_step_s]])
    variances_ns2 = np.array([np.interp(time_s, judged.time_s, each) for each in judged._variances_ns2.T])
    sigma_ns = np.sqrt(np.maximum(variances_ns2, _LEAST_VARIANCE_NS2))  # (satellite, time)
    allowed = max(1.0 - scenario.requirement_share, RISK_OF_A_RUN / (len(scored_s) * len(sigma_ns)))

    def excess(level_ns: float) -> float:
        beyond = erfc(level_ns / (np.sqrt(2.0) * sigma_ns)).mean(axis=0)
        return float(np.average(beyond, weights=np.diff(edges_s))) - allowed

    return float(brentq(excess, 0.0, 10.0 * sigma_ns.max()))


def _fleet_mean(signal: list[SatelliteTerm]) -> list[SatelliteTerm]:
    """The fleet's mean signal time, written as the terms of a single satellite."""
    count = len(signal[0].state)
    return [
        SatelliteTerm(term.state[[index]], (np.ones((1, 1)) if term.factor is None else term.factor[[index]]) / count)
        for term in signal
        for index in range(count)
    ]


def _broadcast(scenario: Scenario, analysis: Analysis, signal: Bound) -> Bound:
    age_s = float(scenario.correction_age_epochs * scenario.step_s)
    affordable_s = analysis.nodes.spacing_s * analysis.operations(analysis.sites) / _MOST_OPERATIONS
    nodes = analysis.nodes.spaced(max(age_s / _NODES_AN_AGE, affordable_s))
    if nodes.stride < analysis.nodes.stride:
        analysis = analysis.on(nodes)
        signal = replace(analysis.bound(), left_out=signal.left_out, resolved=signal.resolved)
    nodes = analysis.nodes
    phase, *others = analysis.signal
    propagated = [phase, *(_later(term, nodes, age_s) for term in others)]
    process_noise_ns2 = np.full(len(phase.state), scenario.delays.satellite_walk_ns**2 * age_s / DAY_S)
    for kind, members in analysis.kinds.items():
        process = states_of(kind, scenario.clocks, nodes).process(age_s)
        process_noise_ns2[members] += sum(noise[0, 0] for noise in process.noises.values())
        is_member = np.isin(np.arange(len(phase.state)), members)
        for offset, factor in enumerate(process.transition[0, 1:], start=1):
            propagated.append(
                SatelliteTerm(np.where(is_member, phase.state + offset, NO_STATE), np.full((len(is_member), 1), factor))
            )
    # What is too quick for the nodes is in `signal`, and is carried over unchanged.
    growth_ns2 = analysis.variance_ns2(propagated) - analysis.variance_ns2(analysis.signal) + process_noise_ns2
    if nodes.spacing_s > age_s:
        rough = (
            f"The bound is computed every {nodes.spacing_s:g} s, which is longer than the age of the correction. It "
            "therefore represents the ageing of the correction only roughly."
        )
        signal = replace(signal, left_out=(*signal.left_out, rough))
    return signal._of(signal.time_s + age_s, signal._variances_ns2 + growth_ns2, _scored_s(scenario))


def _later(term: SatelliteTerm, nodes: Nodes, age_s: float) -> SatelliteTerm:
    """A cycle's known shape, as it will be when the correction is used."""
    if term.factor is None:
        return term
    return SatelliteTerm(
        term.state, np.array([np.interp(nodes.time_s + age_s, nodes.time_s, each) for each in term.factor])
    )
