"""What a run returns."""

from typing import TYPE_CHECKING

from estimator.support.errors import InputError
from igps_sim.folders.dataset import dataset_of
from igps_sim.pipeline import Outcome, run_checked
from igps_sim.preflight.checks import check_scenario
from igps_sim.preflight.memory import check_memory, peak_bytes
from igps_sim.report import terminal
from igps_sim.report.labels import caveat_statements
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Run(Outcome):
    """The outcome of one scenario. Dictionaries are keyed by filter label."""

    def to_xarray(self) -> "xr.Dataset":
        """The content of run.nc."""
        return dataset_of(self)

    def figure(self, name: str = "error", filter: str | None = None) -> "Figure":
        """One figure of the report. Those of a single filter show the best real-time one, unless `filter` is given."""
        from igps_sim.report.run.page import draw  # loads matplotlib

        return draw(self, name, filter).figure

    def __repr__(self) -> str:
        return f"<Run of {len(self.observations.satellites)} satellites: {terminal.brief(self.scenario, self.metrics)}>"

    def _repr_html_(self) -> str:
        caveats = [each.text for each in caveat_statements(self._loss_caveats)]
        return terminal.html(caveats, terminal.metric_rows(self.scenario, self.metrics))


def run(scenario: Scenario) -> Run:
    """Simulate a scenario, run its filters, and score them. Nothing is written."""
    if not isinstance(scenario, Scenario):
        raise InputError("run takes a Scenario. Get one from a file with load_scenario.")
    if scenario.study:
        raise InputError("this scenario has a `study` section. Use run_study, or override `study` with None.")
    inputs = Inputs()
    check_scenario(scenario, inputs)
    check_memory(peak_bytes(scenario, inputs))
    return Run(**vars(run_checked(scenario, inputs)))
