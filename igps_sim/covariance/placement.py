"""Station placement: the search for the network of a given size that has the smallest bound."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

from estimator.filters.running import one_blas_thread
from estimator.support import limits
from estimator.support.errors import InputError, InputWarning, quote, suggest, warn
from igps_sim.covariance.analysis import Analysis, Bound, is_smooth, without_link_systematics
from igps_sim.covariance.bound import bound_checked
from igps_sim.covariance.downlinks import Site
from igps_sim.geometry.layout import geometry_of
from igps_sim.preflight import check_scenario
from igps_sim.scenario.fields import SITES
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import Station

# --- The search adds one site at a time, and then exchanges sites for as long as that lowers the cost.


_FULL_ROUNDS = 2  # of growth, in which every site is tried
_SHORTLIST = 6  # the sites that would help most if added, which are then tried in place of each


class StationChoice(NamedTuple):
    sites: frozenset[int]
    calibrated: frozenset[int]

    def adding(self, site: int, calibrated: bool) -> "StationChoice":
        return StationChoice(self.sites | {site}, self.calibrated | {site} if calibrated else self.calibrated)

    def without(self, site: int) -> "StationChoice":
        return StationChoice(self.sites - {site}, self.calibrated - {site})


class Search:
    """Every network includes `fixed`, and has `calibrations` calibrated stations if it has that many sites."""

    def __init__(
        self, cost: Callable[[StationChoice], float], candidates: int, fixed: StationChoice, calibrations: int
    ) -> None:
        self._find_cost = cost
        self._candidates = candidates
        self._fixed = fixed
        self._calibrations = calibrations
        self._costs: dict[StationChoice, float] = {}

    def run(self, count: int) -> None:
        network = self._fixed
        while len(network.calibrated) < min(self._calibrations, len(network.sites)):
            network = self._best(network.adding(site, True) for site in sorted(network.sites - network.calibrated))
        self._cost(network)
        order = sorted(set(range(self._candidates)) - network.sites)
        for added in range(count - len(network.sites)):
            # A site that helped little is unlikely to help later. The exchanges try every site again.
            tried = order if added < _FULL_ROUNDS else order[: 2 * _SHORTLIST]
            ranked = sorted(tried, key=lambda site: self._cost(self._adding(network, site)))
            network = self._adding(network, ranked[0])
            order = [*ranked[1:], *order[len(tried) :]]
        while (better := self._best([network, *self._exchanges(network)])) != network:
            network = better
        while smaller := list(self._smaller(network)):  # parts of the best may beat the steps that led to it
            network = self._best(smaller)

    def ranked(self, count: int) -> list[StationChoice]:
        """The networks with this many sites that were tried, best first."""
        return sorted((each for each in self._costs if len(each.sites) == count), key=self._cost)

    def _cost(self, network: StationChoice) -> float:
        if network not in self._costs:
            self._costs[network] = self._find_cost(network)
        return self._costs[network]

    def _best(self, networks: Iterator[StationChoice] | list[StationChoice]) -> StationChoice:
        return min(networks, key=self._cost)

    def _adding(self, network: StationChoice, site: int) -> StationChoice:
        return network.adding(site, len(network.calibrated) < self._calibrations)

    def _smaller(self, network: StationChoice) -> Iterator[StationChoice]:
        for each in map(network.without, sorted(network.sites - self._fixed.sites)):
            if each.sites and len(each.calibrated) == min(self._calibrations, len(each.sites)):
                yield each

    def _exchanges(self, network: StationChoice) -> Iterator[StationChoice]:
        for old in sorted(network.calibrated - self._fixed.calibrated):
            for new in sorted(network.sites - network.calibrated):
                yield StationChoice(network.sites, network.calibrated - {old} | {new})
        movable = sorted(network.sites - self._fixed.sites)
        others = sorted(set(range(self._candidates)) - network.sites) if movable else []
        for new in sorted(others, key=lambda site: self._cost(self._adding(network, site)))[:_SHORTLIST]:
            for old in movable:
                yield network.without(old).adding(new, old in network.calibrated)


# --- The search applied to a scenario.


FORMAT_VERSION = 1
_REDUCED_SPACINGS = 3  # the reduced model's nodes are this many times further apart
_REDUCED_TOLERANCE = 0.1  # of the bound
_FEWEST_OPERATIONS_SKETCHED = 1e8  # below it the time goes to the interpreter, and a reduced model gains little
_FINALISTS = 12  # the reduced model can misjudge networks whose bounds are within a per cent


class Choice(NamedTuple):
    stations: list[Station]
    bound_2sigma_ns: float


@dataclass(frozen=True)
class Placement:
    """The best network of stations that the search found, with its covariance lower bound."""

    scenario: Scenario = field(repr=False)  # with the chosen stations
    bound: Bound
    by_count: dict[int, Choice] = field(repr=False)  # the best network found of each size
    given: Choice = field(repr=False)  # the stations that the scenario came with
    candidates: list[Station] = field(repr=False)
    _inputs: Inputs = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The content of placement.json."""
        return {
            "format_version": FORMAT_VERSION,
            **_described(self.by_count[len(self.scenario.stations)]),
            "by_count": [_described(each) for each in self.by_count.values()],
            "given": _described(self.given),
            "left_out": list(self.bound.left_out),
        }


def _described(choice: Choice) -> dict[str, Any]:
    return {
        "bound_2sigma_ns": choice.bound_2sigma_ns,
        "stations": [each.name for each in choice.stations],
        "calibrated": [each.name for each in choice.stations if each.calibrated],
    }


def place_checked(
    scenario: Scenario, count: int, inputs: Inputs, on_stage: Callable[[str], None] = lambda stage: None
) -> Placement:
    candidates, fixed = _candidates(scenario)
    calibrations = _calibrations(scenario)
    _check_count(count, len(candidates), len(fixed.sites))
    everywhere = _with_stations(scenario, candidates)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # they have been given once
        check_scenario(everywhere.model_copy(update={"filters": []}), inputs)
    with one_blas_thread():
        on_stage("Finding each site's passes")
        given = Choice(scenario.stations, bound_checked(scenario, inputs).bound_2sigma_ns)
        exact = Analysis(everywhere, geometry_of(everywhere, inputs), inputs)
        reduced = _reduced_model(exact, everywhere, inputs, count)
        on_stage("Searching")
        search = Search(lambda each: _bound(reduced, each).bound_2sigma_ns, len(candidates), fixed, calibrations)
        search.run(count)
        on_stage("Checking the best networks")
        by_count = {}
        for size in range(max(len(fixed.sites), 1), count + 1):
            finalists = {
                each: _refined(exact, each, inputs)
                for each in search.ranked(size)[: _FINALISTS if size == count else 1]
            }
            network, bound = min(finalists.items(), key=lambda item: item[1].bound_2sigma_ns)
            by_count[size] = Choice([site.station for site in _sites(exact, network)], bound.bound_2sigma_ns)
    chosen = _with_stations(scenario, by_count[count].stations)
    if chosen.faults != scenario.faults:
        warn("faults: some faults name a station that was not chosen, so they are left out of the new scenario.")
    return Placement(chosen, bound, by_count, given, candidates, inputs)


def _candidates(scenario: Scenario) -> tuple[list[Station], StationChoice]:
    """The candidate sites, with the fixed stations first. A fixed station of the scenario keeps its calibration."""
    built_in = [Station.model_validate(site[0]) for site in SITES]
    offered = scenario.placement.candidates or built_in
    own = {each.name.casefold(): each for each in scenario.stations}
    known = {each.name.casefold(): each for each in (*built_in, *offered)} | own
    for index, name in enumerate(scenario.placement.fixed):
        if name.casefold() not in known:
            raise InputError(
                f"placement.fixed.{index}: {quote(name)} is not among the stations, the candidates or the built-in "
                f"sites. {suggest(name, [each.name for each in known.values()])}"
            )
    names = list(dict.fromkeys(name.casefold() for name in scenario.placement.fixed))
    candidates = [known[name] for name in names] + [each for each in offered if each.name.casefold() not in names]
    calibrated = [index for index, name in enumerate(names) if name in own and own[name].calibrated]
    return candidates, StationChoice(frozenset(range(len(names))), frozenset(calibrated))


def _calibrations(scenario: Scenario) -> int:
    count = sum(each.calibrated for each in scenario.stations)
    if not count and not scenario.onboard_gnss.share:
        warn(
            "stations: none is calibrated, so no chosen station will be calibrated either. Every estimate then "
            "includes the stations' mean hardware bias. Set `calibrated: true` on one station."
        )
    return count


def _check_count(count: int, candidates: int, fixed: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= limits.STATIONS:
        raise InputError(f"the number of stations to place must be a whole number from 1 to {limits.STATIONS}.")
    if count > candidates:
        raise InputError(f"cannot place {count} stations among {candidates} sites. List more in placement.candidates.")
    if count < fixed:
        raise InputError(
            f"placement.fixed: this list keeps {fixed} stations, which is more than the {count} to place. The number "
            "to place includes the fixed stations, so raise it or shorten the list."
        )


def _with_stations(scenario: Scenario, stations: list[Station]) -> Scenario:
    names = {None, *(each.name for each in stations)}
    kept = {
        kind: [window for window in getattr(scenario.faults, kind) if window.station in names]
        for kind in ("station_outages", "gps_losses", "anomalies")
    }
    return scenario.model_copy(update={"stations": stations, "faults": scenario.faults.model_copy(update=kept)})


def _reduced_model(exact: Analysis, scenario: Scenario, inputs: Inputs, count: int) -> Analysis:
    """A quicker model to search with, if the exact one is slow and the two agree on a trial network."""
    trial = StationChoice(frozenset(range(count)), frozenset({0}))
    nodes = exact.nodes
    if exact.operations(_sites(exact, trial)) < _FEWEST_OPERATIONS_SKETCHED:
        return exact
    exact_ns = _bound(exact, trial).bound_2sigma_ns
    geometry = geometry_of(scenario, inputs)
    for rough in (True, False):
        wider = nodes.spaced(_REDUCED_SPACINGS * nodes.spacing_s)
        reduced = Analysis(without_link_systematics(scenario), geometry, inputs, wider if rough else nodes)
        if rough:
            reduced.sites = [site._replace(points=site.points.means_alone()) for site in reduced.sites]
        if abs(_bound(reduced, trial).bound_2sigma_ns - exact_ns) <= _REDUCED_TOLERANCE * exact_ns:
            return reduced
    return exact


def _sites(analysis: Analysis, network: StationChoice) -> list[Site]:
    return [
        site._replace(station=site.station.model_copy(update={"calibrated": index in network.calibrated}))
        for index, site in enumerate(analysis.sites)
        if index in network.sites
    ]


def _refined(analysis: Analysis, network: StationChoice, inputs: Inputs) -> Bound:
    """What `error_bound` gives for this network. The search itself keeps to the widest nodes."""
    sites = _sites(analysis, network)
    solution = analysis.solve(sites)
    if is_smooth(solution):
        return solution.bound
    return bound_checked(_with_stations(analysis.scenario, [site.station for site in sites]), inputs)


def _bound(analysis: Analysis, network: StationChoice) -> Bound:
    return analysis.bound(_sites(analysis, network))
