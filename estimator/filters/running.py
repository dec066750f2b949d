"""Running any filter on one BLAS thread, with a measurement of its time and a check of its results."""

import time
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (so that its BLAS is loaded before threads are counted)
from numba.core import event
from threadpoolctl import ThreadpoolController

from estimator.clock_commands import shift_estimates, without_commands
from estimator.diagnostics import warn_of_doubts
from estimator.estimates import PARTS, Alert, Estimates, Filter, Step
from estimator.filters.calibrating.protection import sigmas_for
from estimator.filters.loading import load_filter
from estimator.observations import Observations
from estimator.support.errors import InputError, warn

_FEW_USED = 0.7  # a filter that reads passes gets a warning if they hold less than this fraction of the downlinks


@cache
def _controller() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. More would change the last digits of results, and gain little at these sizes."""
    return _controller().limit(limits=1, user_api="blas")


def estimate(observations: Observations, filter: str | Filter = "calibrating", **options: Any) -> Estimates:
    """Run a filter, given by name with its options, or as an object. Warns if the data contradict the estimates."""
    if isinstance(filter, type):
        raise InputError(f"give a filter object, as in {filter.__name__}(), not its class.")
    if isinstance(filter, str):
        label = filter
        filter = load_filter(filter, options)
    elif options:
        raise InputError(
            "options can be given only with a filter's name. For a filter object, pass them to its constructor."
        )
    else:
        label = type(filter).__name__
    warn_of_unused(label, filter, observations)
    estimates = run_filter(label, filter, observations)[0]
    warn_of_doubts(*free_running(observations, estimates))
    return estimates


def free_running(observations: Observations, estimates: Estimates) -> tuple[Observations, Estimates]:
    """Both arguments without the known commands, as the filter saw them and as the diagnostics need them."""
    return without_commands(observations), shift_estimates(estimates, observations, -1.0)


def warn_of_unused(label: str, estimator: Filter, observations: Observations) -> None:
    if observations.onboard is not None:
        warn_if_onboard_is_ignored(label, estimator)
    assumed = observations.assumptions
    samples = len(observations.downlinks.time_s)
    used = np.sum(observations.passes.stop - observations.passes.first)
    if used < _FEW_USED * samples and not getattr(estimator, "uses_samples", False):
        warn(
            f"{1.0 - used / samples:.0%} of downlink samples are in no pass, so a filter that works on passes does "
            f"not use them. A pass must last at least {assumed.shortest_pass_s:g} s, with no gap longer than "
            f"{assumed.pass_gap_s:g} s. To change these limits, set shortest_pass_s and pass_gap_s in "
            "assumptions.json."
        )


def warn_if_onboard_is_ignored(label: str, estimator: Filter) -> None:
    if not getattr(estimator, "uses_onboard", False):
        warn(
            f"filter {label} ignores the on-board GNSS measurements. A filter that uses them must declare "
            "`uses_onboard = True`."
        )


def run_filter(label: str, estimator: Filter, observations: Observations) -> tuple[Estimates, float]:
    """Returns the estimates, and the seconds that the filter took apart from compiling.

    The filter receives the measurements without the known commands, which are then restored to its estimates.
    """
    free = without_commands(observations)
    compiling_s: list[float] = []
    with one_blas_thread(), event.install_timer("numba:compiler_lock", compiling_s.append):
        started_s = time.perf_counter()
        estimates = estimator.estimate(free)
        elapsed_s = time.perf_counter() - started_s
    try:
        estimates = _checked(estimates, observations)
    except (TypeError, ValueError) as error:
        raise InputError(f"filter {label}: {error}") from None
    return shift_estimates(estimates, observations, 1.0), elapsed_s - sum(compiling_s)


def _checked(estimates: Estimates, observations: Observations) -> Estimates:
    """The estimates as arrays of the right types. It raises an error that names any wrong shape or value."""
    if not isinstance(estimates, Estimates):
        raise TypeError(f"estimate() must return estimator.Estimates, not {type(estimates).__name__}.")
    epochs = len(observations.time_s)
    satellites = len(observations.satellites)
    stations = len(observations.stations)
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(["bias_ns", "sigma_ns", "rate_ns_per_s", "usable", "group_sigma_ns"], (epochs, satellites)),
        **dict.fromkeys(["station_bias_ns", "station_sigma_ns"], (stations,)),
        **dict.fromkeys(["satellite_offset_ns", "clock_noise_factor"], (satellites,)),
        "protection_ns": (epochs, satellites),
        "nis": (epochs,),
    }
    arrays: dict[str, Any] = {}
    for name, shape in shapes.items():
        if getattr(estimates, name) is None and name not in ("bias_ns", "sigma_ns"):
            continue
        array = arrays[name] = np.asarray(getattr(estimates, name), dtype=bool if name == "usable" else float)
        if array.shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {array.shape}.")
        bad = np.isinf(array) if name == "nis" else ~np.isfinite(array)
        if bad.any():
            raise ValueError(f"{name} is not finite at index {np.argwhere(bad)[0].tolist()}.")
    if (target := observations.assumptions.integrity) and "protection_ns" not in arrays:
        arrays["protection_ns"] = sigmas_for(target.risk_per_hour, observations.step_s) * arrays["sigma_ns"]
    for name in ("sigma_ns", "protection_ns"):
        if name in arrays and arrays[name].min() <= 0.0:
            raise ValueError(f"{name} must be above zero everywhere.")
    if ("station_bias_ns" in arrays) != ("station_sigma_ns" in arrays):
        raise ValueError("give both station_bias_ns and station_sigma_ns, or neither.")
    steps = sorted(Step(int(epoch), int(satellite), float(size)) for epoch, satellite, size in estimates.steps)
    for step in steps:
        if not (0 <= step.epoch < epochs and 0 <= step.satellite < satellites and np.isfinite(step.size_ns)):
            raise ValueError(f"{step} is outside the run, or not finite.")
    alerts = sorted((Alert(*alert) for alert in estimates.alerts), key=lambda alert: alert.epoch)
    for alert in alerts:
        if not (0 <= alert.epoch < epochs and np.isfinite([alert.size_ns, alert.ramp_ns_per_hour]).all()):
            raise ValueError(f"{alert} is outside the run, or not finite.")
        if alert.part not in PARTS or not isinstance(alert.name, str):
            raise ValueError(f"{alert} needs a `name` that is text, and a `part` that is one of: {', '.join(PARTS)}.")
    return replace(estimates, steps=steps, alerts=alerts, **arrays)
