"""One trial, as a worker runs it."""

import copy
import errno
import warnings
from dataclasses import asdict
from functools import cache
from typing import Any

from estimator.filters.loading import installed_digest
from estimator.filters.running import one_blas_thread, run_filter
from estimator.observations import Observations
from estimator.support.errors import InputWarning, causes_of, place_in_filter
from estimator.version import __version__
from igps_sim.estimation.filters import filter_of, is_real_time
from igps_sim.pipeline import estimates_after_warm_up, late_warnings, observe, world_after_warm_up
from igps_sim.scoring.assessment import assess
from igps_sim.scoring.errors import errors_of, shown_kinds
from igps_sim.scoring.exceedance import Sizes
from igps_sim.study.effects import fingerprint
from igps_sim.study.plan import UNCALIBRATED, Plan

_MACHINE_ERRNOS = {
    getattr(errno, name, -1)
    for name in (
        "ENOSPC",
        "EDQUOT",
        "EFBIG",
        "EIO",
        "EROFS",
        "ESTALE",
        "EMFILE",
        "ENFILE",
        "ENOMEM",
        "EAGAIN",
        "ETIMEDOUT",
    )
}
_MOST_CHARACTERS = 400


def _describe(error: BaseException) -> str:
    place = place_in_filter(error)
    return " ".join(f"{type(error).__name__}: {error}".split())[:_MOST_CHARACTERS] + (f" ({place})" if place else "")


def failure(message: str, retry: bool) -> dict[str, Any]:
    """`retry` marks a fault that may be the machine's, which resuming the study tries again."""
    return {"error": message, "retry": retry}


def _blame(errors: list[BaseException]) -> dict[str, bool]:
    """A fault that is surely the machine's is no result at all."""
    causes = [cause for error in errors for cause in causes_of(error)]
    surely = any(isinstance(each, OSError) and each.errno in _MACHINE_ERRNOS for each in causes)
    perhaps = any(isinstance(each, OSError | MemoryError | ImportError) for each in causes)
    return {"retry": perhaps} | ({"machine": True} if surely else {})


# What a worker loaded, which a later edit of the files does not change.
_loaded_digest = cache(installed_digest)


def run_trial(plan: Plan, case: int, trial: int) -> dict[str, Any]:
    # Both stay in force: on a worker with several threads, restoring them would reach into other trials.
    one_blas_thread()
    warnings.simplefilter("ignore", InputWarning)
    try:
        scenario = plan.trial_scenario(case, trial)
        whole = observe(scenario, plan.inputs)
        geometry, observations, truth = world_after_warm_up(scenario, whole)
    except Exception as error:
        return {"version": __version__, "error": _describe(error), **_blame([error])}
    metrics = {}
    exceedances = {}
    code = {}
    faults = dict[str, BaseException]()
    for choice in scenario.filters:
        try:  # one filter's fault must not count against the others
            estimator = filter_of(choice, plan.inputs)
            if choice.instance is None:
                code[choice.name] = _loaded_digest(choice.name)
            else:
                estimator = copy.deepcopy(estimator)  # lest one trial leave something in it for the next
            estimates = estimates_after_warm_up(scenario, run_filter(choice.title, estimator, whole.observations)[0])
            real_time = is_real_time(estimator)
            found = assess(scenario, geometry, plan.inputs, observations, truth, estimates, real_time)
            metrics[choice.title] = asdict(found.metrics)
            errors = errors_of(scenario, truth, estimates, real_time, found.service)
            exceedances[choice.title] = {
                kind: Sizes(errors[kind].scored_ns).digest() for kind in shown_kinds(scenario, errors)
            }
        except (Exception, SystemExit) as error:
            faults[choice.title] = error
    message = "; ".join(f"filter {title}: {_describe(error)}" for title, error in faults.items())
    # The first trial of each case shows whether a varied key changed the world, or only what filters are told.
    measured = (observations.crosslinks, observations.downlinks, observations.onboard, observations.passes.middle_s)
    marks = {} if trial else {"world": fingerprint(truth, measured), "told": fingerprint(observations.assumptions)}
    return {
        "version": __version__,
        "adjustments": len(truth.adjustments.epoch),
        "passes": len(observations.passes),
        "filters": metrics,
        "exceedances": exceedances,
        "code": {name: digest for name, digest in code.items() if digest},
        "warnings": late_warnings(scenario, whole.geometry, whole.observations)
        + _unused_calibration(whole.observations),
        **marks,
        **({"error": message, **_blame(list(faults.values()))} if faults else {}),
    }


def _unused_calibration(observations: Observations) -> list[str]:
    heard = {observations.stations[index] for index in set(observations.passes.station.tolist())}
    if observations.calibrated and heard and observations.onboard is None and heard.isdisjoint(observations.calibrated):
        return [f"no calibrated station has a usable pass, {UNCALIBRATED}"]
    return []


def worker_version() -> str:
    return __version__
