"""How often the intervals of studies hold the truth, whether trials confirm a solve, and what a warm-up costs."""

import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import igps_sim
from benchmarks.measure import PAPER
from estimator.support.arrays import Floats
from igps_sim.geometry import layout
from igps_sim.scoring.errors import Sizes
from igps_sim.study.solve import Candidates, Multiples, from_trials, search, solution_of
from igps_sim.study.statistics import Drawn, sensitivity
from igps_sim.users.broadcast import broadcast_error_ns

_CHEAPEST = PAPER.with_name("study_cheapest.yaml")
# With no station, the error of a denial is almost all common to the fleet, which is the hardest case for an interval.
_DENIAL = {"study": None, "stations": 0, "onboard_gnss.share": 0.25, "clocks.type": "rubidium"}
_COUNTS = (2, 5, 10, 20, 100)  # of trials in a solve

Record = dict[str, Any]
RecordsAt = Callable[[int], list[Record]]  # of one solve's trials, at a place


def warm_up() -> None:
    def cpu_s(work: Callable[[igps_sim.Scenario], object], scenario: igps_sim.Scenario) -> float:
        started_s = time.process_time()
        work(scenario)
        return time.process_time() - started_s

    design = {
        "study": None,
        "stations": 2,
        "onboard_gnss.share": 0.125,
        "clocks.type": "rubidium",
        "duration_hours": 18,
    }
    design["faults.gnss_denials.0.start_hours"] = 6
    for hours in (0, 0, 48, 240):  # the first loads the kernels
        scenario = igps_sim.load_scenario(_CHEAPEST, design | {"warm_up_hours": hours})
        layout._geometry.cache_clear()
        bound_s, trial_s = cpu_s(igps_sim.error_bound, scenario), cpu_s(igps_sim.run, scenario)
        end_ns = igps_sim.error_bound(scenario).end_of_loss_2sigma_ns
        print(
            f"Warm-up of {hours} h: {end_ns:.3g} ns at the end; bound {bound_s:.1f} s, trial {trial_s:.1f} s",
            flush=True,
        )


def holdover_solves(trials: int = 100) -> None:
    """The longest denial by covariance for each required share, and what trials of that design give."""
    given = _DENIAL | {"clocks.type": "ocxo", "warm_up_hours": 6, "requirement_ns": 100}
    solve = {"study.method": "covariance", "study.solve.faults.gnss_denials.0.duration_hours": [1, 12]}
    for share in (0.95, 0.99, 0.999, 1.0):
        with tempfile.TemporaryDirectory() as solved, tempfile.TemporaryDirectory() as tried:
            scenario = igps_sim.load_scenario(_CHEAPEST, given | {"requirement_share": share})
            hours = igps_sim.run_study(igps_sim.load_scenario(scenario, solve), solved, report=False)["solution"][
                "value"
            ]
            design = igps_sim.load_scenario(f"{solved}/solution.yaml", {"study.trials": trials})
            table = igps_sim.run_study(design, tried, workers=1, report=False).trials
        within = table.share_within_requirement
        print(
            f"For a share of {share:g}: {hours:.3g} h. Trials have {within.mean():.5f} ± {2.0 * within.sem():.5f} "
            f"within it, and {table.meets_requirement.sum()} of {trials} meet it alone.",
            flush=True,
        )


def _record(errors_ns: Floats, scenario: igps_sim.Scenario) -> Record:
    sizes = Sizes(errors_ns)
    metrics = {
        "share_within_requirement": sizes.share_within(scenario.requirement_ns),
        "judged_error_ns": sizes.level_ns(scenario.requirement_share),
    }
    return {"filters": {"": metrics}, "exceedances": {"": {scenario.requirement_on: sizes.digest()}}}


def _solved(scenario: igps_sim.Scenario, candidates: Candidates, records_at: RecordsAt) -> Record:
    tried = search(candidates, lambda places: {each: from_trials(scenario, records_at(each), "") for each in places})
    return solution_of(candidates, tried, True)


def _coverage(
    name: str,
    scenario: igps_sim.Scenario,
    candidates: Candidates,
    draw: Callable[[int], RecordsAt],
    truth: float,
    solves: int,
) -> None:
    """Here a larger value always has a larger error, so an interval above the truth is the unsafe miss."""
    cells = []
    for count in _COUNTS:
        found = [_solved(scenario, candidates, draw(count))["interval"] for _ in range(solves)]
        low, high = np.array([each for each in found if each]).T
        held, unsafe = 100.0 * np.mean((low <= truth) & (truth <= high)), 100.0 * np.mean(low > truth)
        typical = f"{np.median(low):.3g} to {np.median(high):.3g}"
        cells.append(f"{count}: {held:.1f} % of {len(low)}, {unsafe:.1f} unsafe, {typical}")
    print(f"{name}, truly {truth:.3g}. With trials", "; ".join(cells), flush=True)


def _runs(scenario: igps_sim.Scenario, count: int) -> Iterator[igps_sim.Run]:
    return (igps_sim.run(igps_sim.load_scenario(scenario, {"trial": trial})) for trial in range(count))


def solve_coverage(solves: int = 300, population: int = 600) -> None:
    """On trials drawn from a large simulated population, whose own answer is taken as the truth."""
    generator = np.random.default_rng(1)

    def simulated(name: str, scenario: igps_sim.Scenario, candidates: Multiples, rows: list[dict[int, Record]]) -> None:
        def draw(count: int) -> RecordsAt:
            chosen = generator.integers(len(rows), size=count)
            return lambda place: [rows[each][place] for each in chosen]

        truth = _solved(scenario, candidates, lambda place: [each[place] for each in rows])["value"]
        _coverage(name, scenario, candidates, draw, truth, solves)

    # One run gives the errors at every value: corrections of each age, or the first part of a denial.
    upload = igps_sim.load_scenario(PAPER.with_name("solve_upload.yaml"), {"study": None})
    aged = {place: igps_sim.load_scenario(upload, {"users.correction_age_s": 30 * place}) for place in range(1, 41)}
    rows = [
        {
            place: _record(
                broadcast_error_ns(each, run.truth, run.estimates["calibrating"])[each.first_broadcast_epoch :], each
            )
            for place, each in aged.items()
        }
        for run in _runs(upload, population)
    ]
    simulated("The age of a correction (s)", upload, Multiples(1, 40, 30), rows)
    denial = igps_sim.load_scenario(
        _CHEAPEST, _DENIAL | {"warm_up_hours": 6, "duration_hours": 24, "requirement_ns": 20}
    )
    errors_ns = (run.estimates["calibrating"].bias_ns - run.truth.signal_ns for run in _runs(denial, population))
    rows = [{place: _record(each[: 15 * place + 1], denial) for place in range(1, 97)} for each in errors_ns]
    simulated("The length of a denial (h)", denial, Multiples(1, 96, 0.25), rows)


def sobol_coverage(studies: int = 500) -> None:
    """On the Ishigami function, whose indices are known, and on a product of an input and a trial's own luck."""
    generator = np.random.default_rng(1)
    parts = np.array([(1.0 + 0.1 * np.pi**4 / 5.0) ** 2 / 2.0, 49.0 / 8.0, 0.0])
    ishigami = parts / (parts.sum() + 0.01 * np.pi**8 * (1.0 / 18.0 - 1.0 / 50.0))
    product = np.array([2.0 / np.pi / 12.0, 0.0, 0.0]) / (13.0 / 12.0 - 2.0 / np.pi)
    for name, truth in (("Ishigami", ishigami), ("A product", product)):
        for count in (60, 100, 300, 1000):
            held, wrong = np.zeros(3), 0
            for _ in range(studies):
                u = generator.random((3, count))
                x = np.pi * (2.0 * u - 1.0)
                y = np.sin(x[0]) * (1.0 + 0.1 * x[2] ** 4) + 7.0 * np.sin(x[1]) ** 2
                y = y if name == "Ishigami" else (0.5 + u[0]) * np.abs(generator.standard_normal(count))
                keys = sensitivity({str(index): Drawn(each) for index, each in enumerate(u)}, y)["keys"]
                for each in keys:
                    held[int(each["key"])] += each["interval"][0] <= truth[int(each["key"])] <= each["interval"][1]
                wrong += keys[0]["leads_the_rest"] and int(keys[0]["key"]) != truth.argmax()
            print(
                f"{name}, with indices {truth.round(3)} and {count} trials: {100.0 * held / studies} % held; "
                f"a wrong key is said to matter most in {100.0 * wrong / studies:g} %",
                flush=True,
            )
