"""Builds the linear system of a scenario, and computes the covariance lower bound from it."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from estimator.support import limits
from estimator.support.arrays import Floats
from estimator.support.errors import InputError
from igps_sim.clocks.satellites import clocks_of
from igps_sim.covariance.adjustments import Steps, Timetable, timetable_of
from igps_sim.covariance.clocks import add_satellites, clock_kinds, clock_states, jump_densities
from igps_sim.covariance.downlinks import Site, add_downlinks, sites_of
from igps_sim.covariance.links import Tracking, add_crosslinks, add_onboard
from igps_sim.covariance.recursion import Recursion, Variances
from igps_sim.covariance.system import ErrorSource, Nodes, SatelliteTerm, System
from igps_sim.geometry.availability import Availability, availability_of, is_loss_unscored, longest_loss, orbits_outgrow
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.world import anomalies_in_force

_WIDEST_SPACING_S = 600.0  # about a pass in low orbit
_FEWEST_NODES_AN_ORBIT = 10  # to follow the links' errors, which have a term four times an orbit
_FEWEST_NODES = 72
_ROWS_A_PREDICTION = 50  # one prediction costs as much as an update with this many rows
AS_GIVEN = np.ones(len(ErrorSource))


@dataclass(frozen=True)
class Bound:
    """The 2σ signal error of the best real-time linear estimator, as an rms over the satellites."""

    bound_2sigma_ns: float  # over the scored epochs
    time_s: Floats = field(repr=False)
    by_time_2sigma_ns: Floats = field(repr=False)
    left_out: tuple[str, ...]  # a sentence for each part of the scenario that the analysis does not model
    resolved: bool = True  # false if the nodes are too far apart for an accuracy of 5 %; `left_out` then says so
    # The next four are None in a budget that an earlier release stored, and the last two if no reference is lost.
    worst_time_s: float | None = None  # the scored time at which it is largest
    worst_2sigma_ns: float | None = None
    end_of_loss_time_s: float | None = None  # the last epoch of the longest loss of the reference
    end_of_loss_2sigma_ns: float | None = None
    _variances_ns2: Floats = field(default_factory=lambda: np.zeros((0, 0)), repr=False)  # (time, satellite)

    def _of(self, time_s: Floats, variances_ns2: Floats, scored_s: Floats) -> "Bound":
        """The bound for other variances, (time, satellite), interpolated linearly to the scored times, (epoch,)."""
        # In a world with no errors, rounding may leave them below zero.
        mean_ns2 = np.maximum(variances_ns2.mean(axis=1), 0.0)
        scored_ns2 = np.interp(scored_s, time_s, mean_ns2)
        end_s = self.end_of_loss_time_s
        return replace(
            self,
            bound_2sigma_ns=2.0 * math.sqrt(scored_ns2.mean()),
            time_s=time_s,
            by_time_2sigma_ns=2.0 * np.sqrt(mean_ns2),
            worst_time_s=float(scored_s[scored_ns2.argmax()]),
            worst_2sigma_ns=2.0 * math.sqrt(scored_ns2.max()),
            end_of_loss_2sigma_ns=None if end_s is None else 2.0 * math.sqrt(np.interp(end_s, time_s, mean_ns2)),
            _variances_ns2=np.maximum(variances_ns2, 0.0),
        )


class Solution(NamedTuple):
    bound: Bound
    roughness: float  # the fraction of the variance by which it changes between two nodes
    parts_ns2: Floats  # (source,) each source's contribution to the variance; empty unless from `divide`


def widest_nodes(scenario: Scenario, geometry: Geometry, loss: slice | None) -> Nodes:
    """The coarsest nodes. A `loss` of the reference gets one just before it starts, and one on each side of its end."""
    epochs = len(geometry.time_s)
    widest_s = min(_WIDEST_SPACING_S, geometry.period_s.min() / _FEWEST_NODES_AN_ORBIT)
    marks = tuple(each for each in (loss.start - 1, loss.stop - 1, loss.stop) if each < epochs) if loss else ()
    warm_up_stride = max(int(widest_s / scenario.step_s), 1)
    nodes = Nodes(epochs, float(scenario.step_s), 1, geometry.warm_up_epochs, warm_up_stride, marks)
    return nodes.spaced(min(widest_s, (scenario.epochs - 1) * scenario.step_s / _FEWEST_NODES))


def without_link_systematics(scenario: Scenario) -> Scenario:
    """The scenario without systematic link errors, whose analysis has about half as many states."""
    none = {"in_plane_systematic_ns": 0.0, "cross_plane_systematic_ns": 0.0}
    return scenario.model_copy(update={"crosslinks": scenario.crosslinks.model_copy(update=none)})


class Analysis:
    """The analysis of one scenario. The space segment is built once, and can be reused with many sets of stations."""

    def __init__(
        self,
        scenario: Scenario,
        geometry: Geometry,
        inputs: Inputs,
        nodes: Nodes | None = None,
        timetable: Timetable | None = None,
    ) -> None:
        self.scenario = scenario
        self._geometry = geometry
        self._inputs = inputs
        available = availability_of(scenario, geometry)
        self.loss = longest_loss(available.lost)  # in epochs from the start of the warm-up, as are the nodes
        self.nodes = nodes = nodes or widest_nodes(scenario, geometry, self.loss)
        self._left_out = omissions(scenario, available, nodes.spacing_s)
        self._weights = nodes.weights(geometry.warm_up_epochs + scenario.first_scored_epoch)
        clocks = clocks_of(scenario, geometry.fleet)
        self.kinds = kinds = clock_kinds(clocks, geometry, inputs)
        self._space = System(nodes)
        self._times = add_satellites(self._space, scenario, geometry, kinds)
        means = add_crosslinks(self._space, scenario.crosslinks, geometry, available, self._times)
        means += add_onboard(self._space, scenario.onboard_gnss, available, self._times)
        self._timetable = timetable or timetable_of(clocks, list(kinds.values()), geometry, available, inputs)
        self._steps = Steps(self._timetable, nodes, means)
        self._steps.add_to(self._space, self._times.phase)
        jumps = jump_densities(scenario.clocks)
        models = [(clock_states(kind.noise, jumps, nodes.step_s, nodes.spacing_s), len(kinds[kind])) for kind in kinds]
        self._tracking = Tracking(nodes, models, means)
        self.sites = sites_of(scenario, geometry, available, nodes)

    def on(self, nodes: Nodes) -> "Analysis":
        return Analysis(self.scenario, self._geometry, self._inputs, nodes, self._timetable)

    def system(self, sites: list[Site]) -> System:
        system = self._space.copy()
        add_downlinks(system, self.scenario, sites, self._times)
        return system

    def operations(self, sites: list[Site]) -> float:
        """The approximate number of floating-point operations in one forward sweep."""
        system = self.system(sites)
        return float(system.states) ** 2 * (system.rows + _ROWS_A_PREDICTION * len(self.nodes))

    def bound(self, sites: list[Site] | None = None, scale: Floats = AS_GIVEN) -> Bound:
        return self.solve(sites, scale).bound

    def solve(self, sites: list[Site] | None = None, scale: Floats = AS_GIVEN) -> Solution:
        """Computes the bound, optionally with other stations, or with each source's variance multiplied by `scale`."""
        sites = self.sites if sites is None else sites
        return self._solution(self._recursion(sites).variances(scale), sites, scale)

    @property
    def signal(self) -> list[SatelliteTerm]:
        """The terms of each satellite's signal time. The first is its oscillator's phase."""
        return self._times.signal

    def variance_ns2(self, terms: list[SatelliteTerm]) -> Floats:
        """The variance of the best estimate of the sum of these terms, as (node from hour 0, satellite)."""
        shape = (len(terms[0].state), len(self.nodes))
        spread = [
            each if each.factor is None else SatelliteTerm(each.state, np.broadcast_to(each.factor, shape))
            for each in terms
        ]
        return Recursion(self.system(self.sites), spread).variances(AS_GIVEN).updated[self.nodes.in_run]

    def divide(self, at_end_of_loss: bool = False) -> Solution:
        """Also gives each source's contribution to the variance: on average when scored, or at the end of the loss."""
        weights = self._weights
        if at_end_of_loss and self.loss:
            weights = (self.nodes.epoch == self.loss.stop - 1).astype(float)
        variances, parts_ns2 = self._recursion(self.sites).parts(weights)
        solution = self._solution(variances, self.sites, AS_GIVEN)
        return solution._replace(parts_ns2=parts_ns2 + weights @ self._between_ns2(variances, self.sites, AS_GIVEN))

    def _recursion(self, sites: list[Site]) -> Recursion:
        system = self.system(sites)
        if system.states > limits.FILTER_STATES:
            raise InputError(
                f"constellation: the covariance analysis needs {system.states:,} states, and the limit is "
                f"{limits.FILTER_STATES:,}. Use fewer satellites, or set the crosslinks' systematic errors to 0."
            )
        return Recursion(system, self._times.signal)

    def _solution(self, variances: Variances, sites: list[Site], scale: Floats) -> Solution:
        scenario = self.scenario
        nodes = self.nodes
        by_node_ns2 = variances.updated + self._between_ns2(variances, sites, scale).sum(axis=1, keepdims=True)
        time_s = (nodes.epoch[nodes.in_run] - nodes.warm_up_epochs) * nodes.step_s
        end_s = (self.loss.stop - 1 - nodes.warm_up_epochs) * nodes.step_s if self.loss else None
        blank = Bound(0.0, time_s, time_s, self._left_out, end_of_loss_time_s=end_s)
        scored_s = np.arange(scenario.first_scored_epoch, scenario.epochs) * nodes.step_s
        bound = blank._of(time_s, by_node_ns2[nodes.in_run], scored_s)
        scored_ns2 = (bound.bound_2sigma_ns / 2.0) ** 2
        quick_ns2 = float(self._weights @ (_changes_ns2(variances) + self._tracking_ns2(variances, scale).sum(axis=1)))
        return Solution(bound, roughness=quick_ns2 / scored_ns2 if scored_ns2 else 0.0, parts_ns2=np.zeros(0))

    def _between_ns2(self, variances: Variances, sites: list[Site], scale: Floats) -> Floats:
        """The variance that is too fast for the nodes, as (node, source): tracking error and unmeasured steps."""
        between_ns2 = self._tracking_ns2(variances, scale)
        unmeasured_ns2 = self._steps.correction_ns2([site.points for site in sites], self.scenario.downlinks.noise_ns)
        between_ns2[:, ErrorSource.ADJUSTMENTS] += scale[ErrorSource.ADJUSTMENTS] * unmeasured_ns2
        return between_ns2

    def _tracking_ns2(self, variances: Variances, scale: Floats) -> Floats:
        """The tracking error, (node, source). Averaging cannot hide more variance than the links removed at a node."""
        parts_ns2 = self._tracking.parts_ns2(scale)
        gained_ns2 = (variances.predicted - variances.tracked).mean(axis=1)
        return parts_ns2 * np.minimum(gained_ns2 / np.maximum(parts_ns2.sum(axis=1), 1e-30), 1.0)[:, None]


def _changes_ns2(variances: Variances) -> Floats:
    """The change of the variance since the previous node, averaged over the satellites, as (node,).

    The variance grows with the clock noise that links and receivers do not remove, and falls with each pass.
    """
    moved_ns2 = variances.tracked - variances.updated
    moved_ns2[1:] += np.abs(variances.tracked[1:] - variances.updated[:-1])
    return moved_ns2.mean(axis=1)


# --- Refinement: the nodes are moved closer together until the bound no longer depends on them.


MOST_OPERATIONS = 1e12  # for all refinements of one bound: about a minute
_SMOOTH = 0.1
_ROUGH = 0.2  # above this roughness, refinement goes straight to fine nodes
_AGREEMENT = 0.015


class Refined(NamedTuple):
    analysis: Analysis  # on the last nodes tried
    bound: Bound


def is_smooth(solution: Solution) -> bool:
    """Whether the nodes are close enough.

    To first order, the relative error of the variance is at most its roughness, and that of the bound is half of it.
    """
    return solution.roughness <= _SMOOTH


def refine(analysis: Analysis, solution: Solution, most_operations: float = MOST_OPERATIONS) -> Refined:
    """Refines the `solution` of `analysis` until it is smooth, stops changing, or has a node at every epoch.

    Each refinement at least halves the spacing. An error of first order in it is then no larger than the last change.
    """
    spent = 0.0
    while analysis.nodes.stride > 1 and not is_smooth(solution):
        nodes = analysis.nodes.halved(fine=solution.roughness > _ROUGH)
        growth = len(nodes) / len(analysis.nodes)  # estimates the cost before the larger system is built
        if spent + growth * analysis.operations(analysis.sites) > most_operations:
            return Refined(analysis, _unresolved(solution.bound, analysis.nodes.spacing_s))
        before_ns = solution.bound.bound_2sigma_ns
        analysis = analysis.on(nodes)
        solution = analysis.solve()
        spent += analysis.operations(analysis.sites)
        if abs(solution.bound.bound_2sigma_ns - before_ns) <= _AGREEMENT * before_ns:
            break
    return Refined(analysis, solution.bound)


def _unresolved(bound: Bound, spacing_s: float) -> Bound:
    sentence = (
        f"The bound is UNRESOLVED, and may be far from its true value. It is computed every {spacing_s:g} s, but the "
        "error changes substantially in that time, and a finer analysis would take too long. To allow one, shorten "
        "the run or use fewer satellites."
    )
    return replace(bound, left_out=(sentence, *bound.left_out), resolved=False)


_FEWEST_SPACINGS = 3


def omissions(scenario: Scenario, available: Availability, spacing_s: float) -> tuple[str, ...]:
    """A sentence for each part of the scenario that the bound does not model, with the direction of the error."""
    faults = scenario.faults
    links = scenario.crosslinks
    clocks = scenario.clocks
    in_space = [*faults.link_failures, *faults.satellite_cutoffs, *faults.network_splits]
    in_space += faults.gnss_denials if scenario.onboard_gnss.share else []
    found = {
        f"The bound is computed every {spacing_s:g} s, so it represents a fault only roughly if the fault lasts less "
        f"than {_FEWEST_SPACINGS * spacing_s:g} s.": any(
            0.0 < (each.duration_hours or 0.0) * 3600.0 < _FEWEST_SPACINGS * spacing_s for each in in_space
        ),
        "The bound leaves out outliers, so a filter's error may be well above it.": (
            faults.crosslink_outliers.fraction or faults.downlink_outliers.fraction
        ),
        "The bound leaves out anomalies, so a filter's error may be far above it.": anomalies_in_force(scenario),
        "The links are measured between epochs, but the bound assumes that they are measured at the epochs. A "
        "filter's error may therefore be above the bound.": links.between_epochs,
        "The bound leaves out UWP slips, so a filter's error may be above it.": links.uwp and links.uwp_slips_per_day,
        "The bound leaves out downlink phase, so a filter that uses the phase may do much better.": (
            scenario.downlinks.phase and scenario.stations
        ),
        "The bound uses the true growth rate of the orbit errors. The filters do not know this rate, so their errors "
        "may be well above the bound.": orbits_outgrow(scenario, available),
        "The longest loss of the reference is over before scoring starts, so the result does not include it. Shorten "
        "settling_hours. If you set warm_up_hours, settling_hours may be 0.": is_loss_unscored(scenario, available),
        "The bound models a measured clock record as noise with the same Allan deviation, and with no drift.": any(
            each.record for each in (clocks, *clocks.overrides.values())
        ),
    }
    return tuple(sentence for sentence, applies in found.items() if applies)
