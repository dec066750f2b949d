"""One trial, as a worker runs it."""

import warnings
from dataclasses import asdict
from typing import Any

from estimator.errors import InputWarning
from estimator.filters.running import one_blas_thread
from estimator.version import __version__
from igps_sim.pipeline import link_warnings, run_checked
from igps_sim.study.plan import Plan


def failure(error: BaseException, retry: bool) -> dict[str, Any]:
    """`retry` marks a fault of the machine, which resuming the study tries again."""
    return {"error": " ".join(f"{type(error).__name__}: {error}".split())[:500], "retry": retry}


def run_trial(plan: Plan, case: int, trial: int) -> dict[str, Any]:
    # Both stay in force: on a worker with several threads, restoring them would reach into other trials.
    one_blas_thread()
    warnings.simplefilter("ignore", InputWarning)
    try:
        run = run_checked(plan.trial_scenario(case, trial), plan.inputs)
    except (Exception, SystemExit) as error:
        return failure(error, retry=isinstance(error, MemoryError))
    return {
        "version": __version__,
        "adjustments": len(run.truth.adjustments.epoch),
        "passes": len(run.observations.passes),
        "filters": {label: asdict(metrics) for label, metrics in run.metrics.items()},
        "warnings": link_warnings(run.scenario, run._geometry),
    }


def worker_version() -> str:
    return __version__
