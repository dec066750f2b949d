"""What a budget and a placing of stations return."""

from typing import TYPE_CHECKING

from igps_sim.covariance.bound import checked_inputs
from igps_sim.covariance.budget import Budget, budget_checked
from igps_sim.covariance.placement import Placement, place_checked
from igps_sim.report import bound as words
from igps_sim.report import terminal
from igps_sim.report.bound import figure_named
from igps_sim.report.labels import nanoseconds
from igps_sim.scenario.schema import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOURCES_NAMED = 3


class ShownBudget(Budget):
    def figure(self, name: str = "budget") -> "Figure":
        """One figure of the report."""
        from igps_sim.report.bound_pages import budget_plates  # loads matplotlib

        return figure_named(name, budget_plates(self))

    def __repr__(self) -> str:
        leading = [f"{name} {nanoseconds(size_ns)}" for name, size_ns in self._leading.sources.items()]
        size = f"{nanoseconds(self._leading.whole_ns)} (2σ){' at the end of the loss' if self.end_of_loss else ''}"
        return f"<Budget of {size}, led by: {', '.join(leading[:_SOURCES_NAMED]) or 'nothing'}>"

    def _repr_html_(self) -> str:
        rows = words.budget_rows(self, self._leading)
        return terminal.html([*words.budget_sentences(self), *self.bound.left_out], rows)


class ShownPlacement(Placement):
    def figure(self, name: str = "map") -> "Figure":
        """One figure of the report."""
        from igps_sim.report.bound_pages import placement_plates  # loads matplotlib

        return figure_named(name, placement_plates(self))

    def __repr__(self) -> str:
        names = ", ".join(each.name for each in self.scenario.stations)
        return f"<Placement with a bound of {nanoseconds(self.bound.bound_2sigma_ns)} (2σ): {names}>"

    def _repr_html_(self) -> str:
        return terminal.html([words.placement_sentence(self), *self.bound.left_out], words.placement_rows(self))


def error_budget(scenario: Scenario) -> ShownBudget:
    """Divide the bound among its sources. Nothing is simulated or written."""
    return ShownBudget(**vars(budget_checked(scenario, checked_inputs(scenario, "error_budget"))))


def place_stations(scenario: Scenario, count: int) -> ShownPlacement:
    """Choose `count` stations, and which of them to calibrate. Nothing is simulated or written."""
    return ShownPlacement(**vars(place_checked(scenario, count, checked_inputs(scenario, "place_stations"))))
