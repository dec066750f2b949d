"""The command `python -m igps_sim`. Large modules are imported only when needed, so that --help answers at once."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from estimator.support.errors import InputError, warn
from estimator.support.terminal import Version, make_app, reporting_faults, say

if TYPE_CHECKING:
    from igps_sim.scenario.inputs import Inputs
    from igps_sim.scenario.schema import Scenario
    from igps_sim.scenario.study import Study

app = make_app()


@app.command()
def main(
    scenario_file: Annotated[
        Path | None, typer.Argument(metavar="SCENARIO.yaml", help="The scenario. Every key in it is optional.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/<scenario name>.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Replaces the scenario's seed.")] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Set a scenario key, as in downlinks.noise_ns=300. May be repeated."
        ),
    ] = None,
    export: Annotated[bool, typer.Option("--export", help="Also write observations/ and truth.csv.")] = False,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip report.html and the figures.")] = False,
    figures: Annotated[
        str | None, typer.Option(metavar="png|svg|pdf", help="Also write each figure in this format. Default: png.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Processes for a study. Default: one per core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run a study on this Dask cluster.")] = None,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite",
            help=("Discard stored trials, and rename any other file that has the name of a result."),
        ),
    ] = False,
    trial: Annotated[
        int | None, typer.Option(metavar="K", min=0, help="Run this one trial of a study, with a full report.")
    ] = None,
    case: Annotated[
        str | None,
        typer.Option(metavar="C", help="The case of the trial that --trial runs, by number or name. Default: 0."),
    ] = None,
    budget: Annotated[
        bool, typer.Option("--budget", help="Divide the covariance lower bound among its error sources.")
    ] = False,
    place_stations: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Choose the best sites for N stations, without simulating.")
    ] = None,
    check_filter: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Check a filter, such as paper or file.py:Class. A scenario is optional."),
    ] = None,
    write_scenarios: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the example scenarios into this folder, and exit.")
    ] = None,
    version: Version = False,
) -> None:
    """Simulate a satellite constellation, estimate its clocks, and score the estimates against truth."""
    with reporting_faults():
        if check_filter is not None:
            others = {
                "--out": out,
                "--export": export,
                "--no-report": no_report,
                "--figures": figures,
                "--workers": workers,
                "--scheduler": scheduler,
                "--overwrite": overwrite,
                "--trial": trial,
                "--case": case,
                "--budget": budget,
                "--place-stations": place_stations,
                "--write-scenarios": write_scenarios,
            }
            for flag, value in others.items():
                if value is not None and value is not False:
                    raise InputError(f"{flag} cannot be used with --check-filter, which only prints a table.")
            if not _check_filter(check_filter, scenario_file, assignments or [], seed):
                raise typer.Exit(1)
            return
        if write_scenarios:
            from igps_sim.scenario.loading import write_shipped

            print(
                "\n".join(map(str, write_shipped(write_scenarios)))
                or f"{write_scenarios} already has all the example scenarios."
            )
            return
        if scenario_file is None:
            raise InputError(
                "give a scenario file. To get examples, use `--write-scenarios scenarios`. For all options, use --help."
            )
        from igps_sim.results.folders import figure_format
        from igps_sim.scenario.loading import load_scenario, override, parse_assignments

        figures = figure_format(not no_report, figures or "png")
        values = parse_assignments(assignments or [])
        scenario = override(load_scenario(scenario_file), values, "--set")
        if scenario.study:
            _refuse_hidden([*values, *["seed"] * (seed is not None)], scenario.study)
            _refuse_beside_solve(values, scenario.study, case, trial)
        if seed is not None:
            scenario = override(scenario, {"seed": seed}, "--seed")
        name = Path(scenario_file.name.removesuffix(".gz")).stem
        if case is not None and (trial is None or not scenario.study):
            raise InputError("--case picks one trial of a study, so it needs --trial and a `study` section.")
        if trial is not None and scenario.study:
            from igps_sim.study.plan import plan_study

            plan = plan_study(scenario)
            index = plan.find_case(case or "0")
            scenario = plan.trial_scenario(index, trial)
            name = f"{name}-case-{index}-trial-{trial}"
        elif trial is not None:
            scenario = override(scenario, {"trial": trial}, "--trial")
        if budget or place_stations:
            _refuse_beside_design(scenario, budget and bool(place_stations), export, bool(workers or scheduler))
            name += "-budget" if budget else f"-{place_stations}-stations"
        out = out or Path("results", name)
        if budget or place_stations:
            _budget_or_placement(scenario, scenario_file, place_stations, out, figures, overwrite)
        elif scenario.study:
            if export:
                raise InputError("--export writes one run's observations. Add --trial K to pick one from the study.")
            _study(scenario, out, workers, scheduler, figures, overwrite)
        else:
            if scheduler:
                warn("--scheduler has no effect: this is a single run.")
            _single(scenario, scenario_file, out, figures, export, overwrite)
        print(f"Results are in {out if no_report else out / 'report.html'}")


def _check_filter(name: str, scenario_file: Path | None, assignments: list[str], seed: int | None) -> bool:
    """Whether the filter passes every check."""
    from igps_sim.report.terminal import print_checks, stage_progress
    from igps_sim.scenario.loading import load_scenario, override, parse_assignments
    from igps_sim.testing.bench import choice_of
    from igps_sim.testing.checks import CHECKS, AnyFilter, prepare, run_check

    scenario = None
    filter: AnyFilter = name
    if scenario_file is not None:
        scenario = override(load_scenario(scenario_file), parse_assignments(assignments), "--set")
        if seed is not None:
            scenario = override(scenario, {"seed": seed}, "--seed")
        # A filter that the scenario lists keeps its options.
        listed = [each for each in scenario.filters if each.title.casefold() == name.casefold()]
        listed += [each for each in scenario.filters if each.name == choice_of(name).name]
        filter = listed[0] if listed else name
    elif assignments or seed is not None:
        raise InputError("--set and --seed change a scenario. With --check-filter, give a scenario file too.")
    bench = prepare(filter, scenario)
    results = []
    with stage_progress(len(CHECKS)) as on_stage:
        for check in CHECKS:
            on_stage(f"Checking: {check}")
            results.append(run_check(bench, check))
    print_checks(results, name)
    return all(result.passed for result in results)


def _refuse_hidden(keys: Iterable[str], study: "Study") -> None:
    for key in keys:
        if key in study.sweep or key in study.draw:
            place = f"study.{'sweep' if key in study.sweep else 'draw'}.{key}"
            raise InputError(
                f"--set {key}: the study varies this key, so your value would have no effect. Set {place} instead."
            )


def _refuse_beside_solve(keys: Iterable[str], study: "Study", case: str | None, trial: int | None) -> None:
    for key in study.solve:
        if case is not None:
            raise InputError(
                f"--case: a study with `study.solve` has no fixed cases. Give --set {key}=VALUE with --trial instead."
            )
        if key in keys and trial is None:
            raise InputError(
                f"--set {key}: the study solves for this key. To change the range of the search, set study.solve.{key}."
            )


def _refuse_beside_design(scenario: "Scenario", both: bool, export: bool, on_cluster: bool) -> None:
    if both:
        raise InputError(
            "give --budget or --place-stations, not both. Run --place-stations first, and then run --budget on the "
            "scenario.yaml that it writes."
        )
    if scenario.study:
        raise InputError(
            "--budget and --place-stations take one case, and this scenario has a `study` section. "
            "Add --set study=null, or pick a case with --case C --trial 0."
        )
    if export:
        raise InputError(
            "--export writes a run's observations, but --budget and --place-stations simulate nothing. Leave out "
            "--export."
        )
    if on_cluster:
        warn("--workers and --scheduler have no effect: this is not a study.")


def _checked_inputs(scenario: "Scenario", scenario_file: Path, simulated: bool) -> "Inputs":
    """Check the scenario and read its files. An error names the scenario's file."""
    from igps_sim.preflight import check_memory, check_scenario, peak_bytes
    from igps_sim.scenario.inputs import Inputs

    inputs = Inputs()
    try:
        check_scenario(scenario, inputs)
        if simulated:
            check_memory(peak_bytes(scenario, inputs))
    except InputError as error:
        raise InputError(f"{scenario_file}: {error}") from None
    return inputs


def _single(
    scenario: "Scenario", scenario_file: Path, out: Path, figures: str | None, export: bool, overwrite: bool
) -> None:
    from estimator.files.output import open_output
    from igps_sim.pipeline import run_checked
    from igps_sim.report.terminal import print_run, stage_progress
    from igps_sim.results.folders import reserve_run, write_run

    inputs = _checked_inputs(scenario, scenario_file, simulated=True)
    with open_output(out, "run", overwrite) as output:
        reserve_run(output, figures, export)
        with stage_progress(2 + len(scenario.filters) + bool(figures) + export) as on_stage:
            run = run_checked(scenario, inputs, on_stage)
            write_run(output, run, figures, export, on_stage)
    print_run(run)


def _budget_or_placement(
    scenario: "Scenario", scenario_file: Path, count: int | None, out: Path, figures: str | None, overwrite: bool
) -> None:
    """Compute the error budget or, if a `count` is given, place that many stations."""
    from estimator.files.output import open_output
    from igps_sim.covariance.budget import Budget, budget_checked
    from igps_sim.covariance.placement import Placement, place_checked
    from igps_sim.report.terminal import print_budget, print_placement, stage_progress
    from igps_sim.results.folders import reserve_design, write_design

    inputs = _checked_inputs(scenario, scenario_file, simulated=False)
    kind = "budget" if count is None else "placement"
    with open_output(out, kind, overwrite) as output, stage_progress(3 if count is None else 4) as on_stage:
        reserve_design(output, [f"{kind}.json"], figures)
        found: Budget | Placement = (
            budget_checked(scenario, inputs, on_stage)
            if count is None
            else place_checked(scenario, count, inputs, on_stage)
        )
        on_stage("Writing results")
        write_design(output, found, figures)
    if isinstance(found, Budget):
        print_budget(found)
    else:
        print_placement(found)


def _study(
    scenario: "Scenario", out: Path, workers: int | None, scheduler: str | None, figures: str | None, overwrite: bool
) -> None:
    from igps_sim.report.terminal import print_bounds, print_study, trial_progress
    from igps_sim.results.run_study import run_study

    by_covariance = scenario.study is not None and scenario.study.method == "covariance"
    with trial_progress("cases" if by_covariance else "trials") as progress:
        summary = run_study(
            scenario,
            out,
            workers=workers,
            scheduler=scheduler,
            report=bool(figures),
            figures=figures or "png",
            overwrite=overwrite,
            progress=progress,
        )
    if by_covariance:
        print_bounds(summary)
        return
    print_study(summary, scenario.study)
    for each in summary["failures"][:1]:
        picked = "--case"
        if "solution" in summary:
            ((key, value),) = summary["cases"][each["case"]]["values"].items()
            picked = f"--set {key}={value}"
        warn(
            f"case {each['case']}, trial {each['trial']} failed: {each['error']}. "
            f"Rerun it alone with {picked} and --trial."
        )
    if summary["failed_trials"] == summary["trials"] * len(summary["cases"]):
        say(f"error: every trial failed. {out / 'trials.csv'} gives each cause.")
        raise typer.Exit(1)
