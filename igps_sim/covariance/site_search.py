"""A search for the network of least cost: grow it a site at a time, then exchange sites while that helps."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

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
    """Every network holds `fixed`, with its calibrations, and has `calibrations` in all if it has sites enough."""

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
            # A site that helped little stays so. Each is tried again among the exchanges.
            tried = order if added < _FULL_ROUNDS else order[: 2 * _SHORTLIST]
            ranked = sorted(tried, key=lambda site: self._cost(self._adding(network, site)))
            network = self._adding(network, ranked[0])
            order = [*ranked[1:], *order[len(tried) :]]
        while (better := self._best([network, *self._exchanges(network)])) != network:
            network = better
        while smaller := list(self._smaller(network)):  # parts of the best may beat the steps that led to it
            network = self._best(smaller)

    def ranked(self, count: int) -> list[StationChoice]:
        """Those tried that have this many sites, best first."""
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
