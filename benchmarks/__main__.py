"""python -m benchmarks [PART [option=value]...]...: the figures of docs/performance.md and docs/results.md."""

import functools
import inspect
import itertools
import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import igps_sim
from benchmarks.accuracy import accuracy, constellations, systems
from benchmarks.answers import holdover_solves, sobol_coverage, solve_coverage, warm_up
from benchmarks.design import bound_trials, budget_trials, design, shells_budget
from benchmarks.drawn import drawn
from benchmarks.failures import failures
from benchmarks.fleets import approximation, fleets, live, sizes
from benchmarks.hard_inputs import hard_inputs, sensitivity
from benchmarks.integrity import integrity
from benchmarks.measure import SYSTEMS, command, seconds, sgp4_day_s, show, side_by_side
from benchmarks.measured import cggtts, gps_network, radio_ring
from benchmarks.peer import StatsmodelsPaper
from estimator import Observations
from estimator.filters.loading import load_filter
from estimator.filters.running import one_blas_thread, run_filter
from igps_sim.pipeline import observe
from igps_sim.report.study_tables import metric_rows
from igps_sim.scenario.inputs import Inputs
from igps_sim.study.plan import plan_study
from igps_sim.study.trial import run_trial

SAME_NS = 1e-3
HEADLINE_METRICS = ["signal_error_2sigma_ns", "max_signal_error_ns", "mean_nees"]


def filters() -> None:
    observations = observe(igps_sim.load_scenario(), Inputs())[1]
    paper, peer, results = load_filter("paper", {}), StatsmodelsPaper(observations), {}

    def ours() -> float:
        results["ours"], elapsed_s = run_filter("paper", paper, observations)
        return elapsed_s

    def theirs() -> float:
        with one_blas_thread():
            results["theirs"], elapsed_s = peer.estimate()
        return elapsed_s

    ours()
    ours_s, theirs_s = side_by_side(ours, theirs, 7)
    gap_ns = max(
        np.abs(getattr(results["ours"], key) - getattr(results["theirs"], key)).max() for key in ("bias_ns", "sigma_ns")
    )
    if gap_ns > SAME_NS:
        sys.exit(f"paper and its statsmodels version differ by {gap_ns:g} ns")
    detail = f"{ours_s:.2f} s against {theirs_s:.1f} s; estimates agree to {gap_ns:.0e} ns"
    show("paper, times faster than statsmodels", theirs_s / ours_s, detail)


def trials() -> None:
    for name in ("paper", "calibrating"):
        plan, numbers = (plan_study(igps_sim.load_scenario(None, {"filters": name, "study": {}})), itertools.count())
        trial = functools.partial(lambda plan, numbers: run_trial(plan, 0, next(numbers))["filters"], plan, numbers)
        trial()
        trial_s, day_s = side_by_side(functools.partial(seconds, trial), sgp4_day_s, 15)
        show(
            f"One more trial with {name}, sgp4 days",
            trial_s / day_s,
            f"{trial_s:.2f} s against {day_s:.3f} s",
        )


def system_times() -> None:
    for path in SYSTEMS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", igps_sim.InputWarning)
            observations = observe(igps_sim.load_scenario(path), Inputs())[1]
        filter_s, day_s = side_by_side(functools.partial(_calibrating_s, observations), sgp4_day_s, 3)
        show(f"calibrating on {path.stem}, sgp4 days", filter_s / day_s, f"{filter_s:.2f} s against {day_s:.3f} s")


def _calibrating_s(observations: Observations) -> float:
    return run_filter("calibrating", load_filter("calibrating", {}), observations)[1]


def whole() -> None:
    usages = [command()]  # fills the cache of kernels

    def day() -> float:
        usages.append(command())
        return usages[-1].seconds

    day_s, yardstick_s = side_by_side(day, sgp4_day_s, 5)
    show("The whole command, sgp4 days", day_s / yardstick_s, f"{day_s:.1f} s against {yardstick_s:.3f} s")
    show("  its memory, GB", usages[-1].gigabytes)
    one, ten = (command("--set", f"duration_hours={hours}") for hours in (24, 240))
    show(
        "Ten days against one",
        ten.seconds / one.seconds,
        f"{ten.seconds:.1f} s against {one.seconds:.1f} s",
    )
    show("  its memory, GB", ten.gigabytes)


def workers() -> None:
    with tempfile.TemporaryDirectory() as folder:
        one, two = (command("--set", "study.trials=100", "--workers", count, out=Path(folder, count)) for count in "12")
        if Path(folder, "1", "trials.csv").read_bytes() != Path(folder, "2", "trials.csv").read_bytes():
            sys.exit("one worker and two give different trials")
        print(*metric_rows(json.loads(Path(folder, "2", "summary.json").read_text()), [], HEADLINE_METRICS), sep="\n")
    show(
        "Two workers against one, 100 trials",
        one.seconds / two.seconds,
        f"{two.seconds:.0f} s against {one.seconds:.0f} s; the same trials.csv",
    )


def thousand(filters: str = "paper") -> None:
    usage = command("--set", "study.trials=1000", "--set", f"filters=[{filters}]")
    show(
        f"1,000 trials with {filters}, minutes", usage.seconds / 60, f"{usage.gigabytes:.2f} GB in the largest process"
    )


SPEED = (filters, trials, system_times, whole, workers, fleets, live, design)
LONGER = (sizes, approximation, thousand, shells_budget, warm_up)
ACCURACY = (accuracy, systems, failures, integrity, drawn, hard_inputs, sensitivity, bound_trials, budget_trials)
STUDIES = (holdover_solves, solve_coverage, sobol_coverage)
ON_PUBLIC_DATA = (constellations, gps_network, radio_ring, cggtts)
PARTS: dict[str, Callable[..., None]] = {
    part.__name__: part for part in SPEED + LONGER + ACCURACY + STUDIES + ON_PUBLIC_DATA
}


def chosen(words: list[str]) -> list[Callable[[], None]]:
    """Each part with the options that follow it. Those whose default is a whole number take one."""
    calls: list[functools.partial[None]] = []
    for word in words:
        option, equals, text = word.partition("=")
        if word in PARTS:
            calls.append(functools.partial(PARTS[word]))
            continue
        if not (equals and calls):
            sys.exit(f"Choose from: {', '.join(PARTS)}")
        options = inspect.signature(calls[-1].func).parameters
        if option not in options:
            sys.exit(f"{word}: the options of {calls[-1].func.__name__} are: {', '.join(options) or 'none'}")
        whole = isinstance(options[option].default, int)
        if whole and not text.isdecimal():
            sys.exit(f"{word}: give a whole number")
        calls[-1].keywords[option] = int(text) if whole else text
    return list(calls)


if __name__ == "__main__":
    for call in chosen(sys.argv[1:] or [part.__name__ for part in SPEED]):
        call()
