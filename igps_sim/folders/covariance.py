"""The folders of a budget and of a placing of stations. docs/design.md describes each file."""

from estimator.files.output import OutputFolder
from estimator.support.errors import InputError
from igps_sim.covariance.budget import Budget
from igps_sim.covariance.placement import Placement
from igps_sim.folders.run import IDENTITY_FILE, write_json, write_scenario


def kind_of(answer: Budget | Placement) -> str:
    return "budget" if isinstance(answer, Budget) else "placement"


def reserve_design(output: OutputFolder, names: list[str], figures: str | None) -> None:
    if (output.path / IDENTITY_FILE).exists():
        raise InputError(f"{output.path}: holds a study's trials. Choose another --out.")
    output.reserve([*names, "scenario.yaml", *["report.html"] * bool(figures)])


def write_design(output: OutputFolder, answer: Budget | Placement, figures: str | None) -> None:
    text = write_scenario(output, answer.scenario, answer._inputs)
    write_json(output, f"{kind_of(answer)}.json", answer.summary())
    if figures:
        from igps_sim.report import bound_pages  # loads matplotlib

        if isinstance(answer, Budget):
            bound_pages.write_budget_page(output, answer, text, figures)
        else:
            bound_pages.write_placement_page(output, answer, text, figures)
