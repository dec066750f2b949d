"""From a scenario to a linear system on given nodes, and from that to the bound."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from estimator.support import limits
from estimator.support.arrays import Floats
from estimator.support.errors import InputError
from igps_sim.clocks.satellites import clocks_of
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.covariance.linear.recursion import Recursion, Variances
from igps_sim.covariance.linear.sources import ErrorSource
from igps_sim.covariance.linear.system import SatelliteTerm, System
from igps_sim.covariance.model.adjustments import Steps, Timetable, timetable_of
from igps_sim.covariance.model.clock_states import clock_states
from igps_sim.covariance.model.ground_rows import Site, add_downlinks, sites_of
from igps_sim.covariance.model.omissions import omissions
from igps_sim.covariance.model.satellites import add_satellites, clock_kinds, jump_densities
from igps_sim.covariance.model.space_rows import add_crosslinks, add_onboard
from igps_sim.covariance.model.tracking import Share, Tracking
from igps_sim.geometry.availability import availability_of, longest_loss
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario

_WIDEST_SPACING_S = 600.0  # about a pass in low orbit
_FEWEST_NODES_AN_ORBIT = 10  # to follow the links' errors, which have a term four times an orbit
_FEWEST_NODES = 72
_ROWS_A_PREDICTION = 50  # that cost as much to take in
AS_GIVEN = np.ones(len(ErrorSource))


@dataclass(frozen=True)
class Bound:
    """The 2σ signal error of the best real-time linear estimator, as an rms over the satellites."""

    bound_2sigma_ns: float  # over the scored epochs
    time_s: Floats = field(repr=False)
    by_time_2sigma_ns: Floats = field(repr=False)
    left_out: tuple[str, ...]  # a sentence for each thing in the scenario that it does not follow
    resolved: bool = True  # false if its nodes are too far apart to hold it to 5 %; `left_out` then says so
    # The next four are None in a budget that an earlier release stored, and the last two if no reference is lost.
    worst_time_s: float | None = None  # the scored time at which it is largest
    worst_2sigma_ns: float | None = None
    end_of_loss_time_s: float | None = None  # the last epoch of the longest loss of the reference
    end_of_loss_2sigma_ns: float | None = None
    _variances_ns2: Floats = field(default_factory=lambda: np.zeros((0, 0)), repr=False)  # (time, satellite)

    def _of(self, time_s: Floats, variances_ns2: Floats, scored_s: Floats) -> "Bound":
        """With other variances (time, satellite), which run straight between their times. `scored_s` is (epoch,)."""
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
    roughness: float  # the share of the variance that comes or goes between two nodes
    parts_ns2: Floats  # (source,) of the variance that was divided; empty if none was


def widest_nodes(scenario: Scenario, geometry: Geometry, loss: slice | None) -> Nodes:
    """With a node on each side of the end of a `loss` of the reference, and one at the last epoch before it."""
    epochs = len(geometry.time_s)
    widest_s = min(_WIDEST_SPACING_S, geometry.period_s.min() / _FEWEST_NODES_AN_ORBIT)
    marks = tuple(each for each in (loss.start - 1, loss.stop - 1, loss.stop) if each < epochs) if loss else ()
    warm_up_stride = max(int(widest_s / scenario.step_s), 1)
    nodes = Nodes(epochs, float(scenario.step_s), 1, geometry.warm_up_epochs, warm_up_stride, marks)
    return nodes.spaced(min(widest_s, (scenario.epochs - 1) * scenario.step_s / _FEWEST_NODES))


def without_link_systematics(scenario: Scenario) -> Scenario:
    """It has about half the states."""
    none = {"in_plane_systematic_ns": 0.0, "cross_plane_systematic_ns": 0.0}
    return scenario.model_copy(update={"crosslinks": scenario.crosslinks.model_copy(update=none)})


class Analysis:
    """The satellites' side is built once, so that it can be tried with many sets of stations."""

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
        satellites = len(geometry.satellites)
        jumps = jump_densities(scenario.clocks)
        shares = [
            Share(clock_states(kind.noise, jumps, nodes.step_s, nodes.spacing_s), len(members) / satellites)
            for kind, members in kinds.items()
        ]
        self._tracking = Tracking(nodes, shares, means, satellites)
        self.sites = sites_of(scenario, geometry, available, nodes)

    def on(self, nodes: Nodes) -> "Analysis":
        return Analysis(self.scenario, self._geometry, self._inputs, nodes, self._timetable)

    def system(self, sites: list[Site]) -> System:
        system = self._space.copy()
        add_downlinks(system, self.scenario, sites, self._times)
        return system

    def operations(self, sites: list[Site]) -> float:
        """Roughly how many the bound takes."""
        system = self.system(sites)
        return float(system.states) ** 2 * (system.rows + _ROWS_A_PREDICTION * len(self.nodes))

    def bound(self, sites: list[Site] | None = None, scale: Floats = AS_GIVEN) -> Bound:
        return self.solve(sites, scale).bound

    def solve(self, sites: list[Site] | None = None, scale: Floats = AS_GIVEN) -> Solution:
        """With other stations, or with each source's variance multiplied by its `scale`."""
        sites = self.sites if sites is None else sites
        return self._solution(self._recursion(sites).variances(scale), sites, scale)

    @property
    def signal(self) -> list[SatelliteTerm]:
        """The terms of each satellite's signal time. The first is its oscillator's phase."""
        return self._times.signal

    def variance_ns2(self, terms: list[SatelliteTerm]) -> Floats:
        """(node from hour 0, satellite) of the best estimate of another quantity."""
        shape = (len(terms[0].state), len(self.nodes))
        spread = [
            each if each.factor is None else SatelliteTerm(each.state, np.broadcast_to(each.factor, shape))
            for each in terms
        ]
        return Recursion(self.system(self.sites), spread).variances(AS_GIVEN).updated[self.nodes.in_run]

    def divide(self, at_end_of_loss: bool = False) -> Solution:
        """With each source's part of the mean variance over the scored epochs, or of that at the end of the loss."""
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
                f"constellation: its bound needs {system.states:,} states, and the limit is {limits.FILTER_STATES:,}. "
                "Use fewer satellites, or set the crosslinks' systematic errors to 0."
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
        """(node, source) the two terms that are too quick for the nodes."""
        between_ns2 = self._tracking_ns2(variances, scale)
        waiting_ns2 = self._steps.correction_ns2([site.points for site in sites], self.scenario.downlinks.noise_ns)
        between_ns2[:, ErrorSource.ADJUSTMENTS] += scale[ErrorSource.ADJUSTMENTS] * waiting_ns2
        return between_ns2

    def _tracking_ns2(self, variances: Variances, scale: Floats) -> Floats:
        """(node, source). The steady state knows nothing of passes: a mean cannot hide more than it gained at all."""
        parts_ns2 = self._tracking.parts_ns2(scale)
        gained_ns2 = (variances.predicted - variances.tracked).mean(axis=1)
        return parts_ns2 * np.minimum(gained_ns2 / np.maximum(parts_ns2.sum(axis=1), 1e-30), 1.0)[:, None]


def _changes_ns2(variances: Variances) -> Floats:
    """(node,) the mean over satellites of how far the variance moves on the way from the node before.

    It grows as the clocks wander, less what links and receivers hold in check, and falls with each pass.
    """
    moved_ns2 = variances.tracked - variances.updated
    moved_ns2[1:] += np.abs(variances.tracked[1:] - variances.updated[:-1])
    return moved_ns2.mean(axis=1)
