"""The report of one run."""

from estimator.files.output import OutputFolder
from estimator.report.pages import write_page
from igps_sim.pipeline import Outcome, late_warnings
from igps_sim.report.covariance.distance import run_distances
from igps_sim.report.holdover import caveat_statements
from igps_sim.report.run.comparison import leading_rows, table_rows
from igps_sim.report.run.figures import asked_plates, integrity_plates, sections
from igps_sim.report.run.ground_user import asked_parts
from igps_sim.report.run.integrity import integrity
from igps_sim.report.run.opening import limits, system_lines, verdicts

_NOTABLE_NOISE_FACTOR = 1.5


def write_run_page(output: OutputFolder, run: Outcome, scenario_text: str, figures: str) -> None:
    drawn, distances = sections(run), run_distances(run)
    asked = asked_plates(run)
    alerts = integrity(run)
    stanford = integrity_plates(run) if alerts else []
    least_stable = {
        name: (run.observations.satellites[int(each.clock_noise_factor.argmax())], float(each.clock_noise_factor.max()))
        for name, each in run.estimates.items()
        if each.clock_noise_factor is not None and each.clock_noise_factor.max() > _NOTABLE_NOISE_FACTOR
    }
    write_page(
        output,
        "igps_sim.report:run.html",
        [
            *(each for own in asked.values() for each in own),
            *stanford,
            *distances.plates,
            *(each for section in drawn for each in section.plates),
        ],
        figure_format=figures,
        title="Satellite clock estimation",
        scenario=run.scenario,
        scenario_text=scenario_text,
        summary=run.summary(),
        system=system_lines(run),
        verdicts=verdicts(run),
        warnings=late_warnings(run.scenario, run._whole.geometry, run._whole.observations),
        caveats=caveat_statements(run._loss_caveats),
        limits=limits(run),
        leading_rows=leading_rows(run),
        rows=table_rows(run),
        asked=asked_parts(run),
        asked_plates=asked,
        cites_paper=run.scenario.is_papers_system,
        distances=distances,
        integrity=alerts,
        stanford=stanford,
        sections=drawn,
        planes=run._geometry.fleet.planes,
        least_stable=least_stable,
    )
