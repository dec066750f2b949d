"""Running the trials of a study on Dask workers."""

import copy
import errno
import logging
import math
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from functools import cache
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from estimator.estimates import Estimates
from estimator.filters.loading import installed_digest
from estimator.filters.running import one_blas_thread, run_filter
from estimator.observations import Observations
from estimator.support import progress
from estimator.support.arrays import Floats
from estimator.support.errors import InputError, InputWarning, causes_of, place_in_filter
from estimator.support.terminal import say
from estimator.version import __version__
from igps_sim.estimation import filter_of, is_real_time
from igps_sim.pipeline import (
    World,
    estimates_after_warm_up,
    late_warnings,
    observe,
    steered_error_ns,
    world_after_warm_up,
)
from igps_sim.preflight import workers_that_fit
from igps_sim.scenario.schema import FilterChoice, Scenario
from igps_sim.scoring.errors import Sizes, errors_of, shown_kinds
from igps_sim.scoring.integrity import Protected, protected_error
from igps_sim.scoring.metrics import assess
from igps_sim.study.plan import UNCALIBRATED, Plan, fingerprint
from igps_sim.study.risk import Injection, fault_free_record, injection_record, injections
from igps_sim.users.timing import Service, serve

# --- One trial, as a worker runs it.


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
    """The record of a failed trial. With `retry`, the machine may be the cause, and a resumed study runs it again."""
    return {"error": message, "retry": retry}


def _blame(errors: list[BaseException]) -> dict[str, bool]:
    """Whether the machine may have caused these errors. If it surely did, the trial is not stored."""
    causes = [cause for error in errors for cause in causes_of(error)]
    surely = any(isinstance(each, OSError) and each.errno in _MACHINE_ERRNOS for each in causes)
    perhaps = any(isinstance(each, OSError | MemoryError | ImportError) for each in causes)
    return {"retry": perhaps} | ({"machine": True} if surely else {})


# The digest of the code that a worker has loaded. A later edit of the files does not change it.
_loaded_digest = cache(installed_digest)


def run_trial(plan: Plan, case: int, trial: int) -> dict[str, Any]:
    # Neither setting is restored, because on a worker with several threads that would affect other trials.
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
    integrity = {}
    code = {}
    faults = dict[str, BaseException]()
    for choice in scenario.filters:
        try:  # one filter's fault must not count against the others
            if choice.instance is None:
                code[choice.name] = _loaded_digest(choice.name)
            estimates, real_time, steered_ns = _estimate(scenario, choice, plan, whole)
            found = assess(scenario, geometry, plan.inputs, observations, truth, estimates, real_time, steered_ns)
            metrics[choice.title] = asdict(found.metrics)
            errors = errors_of(scenario, truth, estimates, real_time, found.service)
            exceedances[choice.title] = {
                kind: Sizes(errors[kind].scored_ns).digest() for kind in shown_kinds(scenario, errors)
            }
            if scenario.integrity and (
                fault_free := protected_error(scenario, observations, truth, estimates, real_time, found.service)
            ):
                planned = injections(scenario, observations, fault_free.first_scored)
                runs = [_inject(each, scenario, choice, plan, fault_free) for each in planned]
                integrity[choice.title] = fault_free_record(fault_free) | {"injections": runs}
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
        **({"integrity": integrity} if integrity else {}),
        **({"error": message, **_blame(list(faults.values()))} if faults else {}),
    }


def _estimate(
    scenario: Scenario, choice: FilterChoice, plan: Plan, whole: World
) -> tuple[Estimates, bool, Floats | None]:
    """The filter's estimates after the warm-up, whether it works in real time, and its steered error."""
    estimator = filter_of(choice, plan.inputs)
    if choice.instance is not None:
        estimator = copy.deepcopy(estimator)  # so that one run leaves no state in it for the next
    estimates = run_filter(choice.title, estimator, whole.observations)[0]
    real_time = is_real_time(estimator)
    steered_ns = steered_error_ns(scenario, whole, estimates) if real_time else None
    return estimates_after_warm_up(scenario, estimates), real_time, steered_ns


def _inject(
    injection: Injection, scenario: Scenario, choice: FilterChoice, plan: Plan, fault_free: Protected
) -> dict[str, Any]:
    """Runs the trial again with one more fault, and records what the fault did."""
    scenario = injection.added_to(scenario)
    whole = observe(scenario, plan.inputs)
    geometry, observations, truth = world_after_warm_up(scenario, whole)
    estimates, real_time, steered_ns = _estimate(scenario, choice, plan, whole)
    service = serve(scenario, geometry, observations, truth, estimates) if real_time else Service()
    found = protected_error(
        scenario, observations, truth, estimates, real_time, replace(service, steered_ns=steered_ns)
    )
    assert found is not None
    return injection_record(injection, found, fault_free)


def _unused_calibration(observations: Observations) -> list[str]:
    heard = {observations.stations[index] for index in set(observations.passes.station.tolist())}
    if observations.calibrated and heard and observations.onboard is None and heard.isdisjoint(observations.calibrated):
        return [f"no calibrated station has a usable pass, {UNCALIBRATED}"]
    return []


def worker_version() -> str:
    return __version__


# --- Trials on Dask, a bounded number at a time.


_LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ": {
        **dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], 1),
        # Each trial needs the same arrays again. Dask's default would hand them back to the system each time.
        "MALLOC_TRIM_THRESHOLD_": 2**29,
        "MALLOC_MMAP_THRESHOLD_": 2**25,
    },
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.allowed-failures": 0,  # a trial whose worker dies is tried again alone
    "distributed.scheduler.worker-ttl": None,  # a long compiled call is no sign of death
}
# Ctrl-C reaches every process of the terminal. Only this one should answer it, by closing the others.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
_COMPILING = "compiling"  # a topic of Dask's events
_LOOK_EVERY_S = 2.0
_REMIND_EVERY_LOOKS = 30
_TLS_REMEDY = (
    "For TLS, give Dask your certificates in DASK_DISTRIBUTED__COMM__TLS__CA_FILE, ...__TLS__CLIENT__CERT and "
    "...__TLS__CLIENT__KEY, or under distributed.comm.tls in its configuration."
)

Job = tuple[int, int]  # case and trial


class _Parcel:
    """Keeps Dask from searching the plan for tasks."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def open(self) -> Plan:
        return self.plan


@contextmanager
def connect(workers: int | None, scheduler: str | None, trials: int, trial_bytes: float) -> Iterator[Any]:
    with ExitStack() as stack:
        stack.enter_context(_without_logged_tracebacks())
        if scheduler:
            yield stack.enter_context(_join(scheduler))
            return
        stack.enter_context(_environment_restored())
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        cluster = LocalCluster(
            n_workers=workers_that_fit(min(workers or CPU_COUNT, trials), trial_bytes),
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            memory_limit=0,
            local_directory=scratch,
            preload=[_IGNORE_CTRL_C],
        )
        client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        client.subscribe_topic(_COMPILING, lambda _: progress.compiling())
        client.run(_report_compiling)
        yield client


@contextmanager
def _without_logged_tracebacks() -> Iterator[None]:
    """Hides Dask's log of each failed attempt to reach its scheduler. The failure is raised as an exception anyway."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    with ExitStack() as stack:
        for handler in logging.getLogger("distributed").handlers:
            handler.addFilter(is_plain)
            stack.callback(handler.removeFilter, is_plain)
        yield


@contextmanager
def _reporting_loss(client: Any) -> Iterator[None]:
    """Gives one clear error for a lost cluster. Any call may find it gone, and each raises a different exception."""
    address = client.scheduler.address
    try:
        yield
    except Exception as error:
        is_lost = client.status != "running" or isinstance(error, CommClosedError | ConnectionError)
        if not is_lost and isinstance(error, InputError | OSError):  # from the stored trials, which are read meanwhile
            raise
        what = f"the connection to the scheduler at {address} was lost" if is_lost else f"the cluster failed ({error})"
        raise ConnectionError(f"{what}. Repeat the same command to resume the study") from error


def _report_compiling(dask_worker: Any) -> None:
    progress.awaiting_compilation.append(lambda message: dask_worker.log_event(_COMPILING, message))


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Restores the environment, which Dask changes in this process each time that it starts a worker."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _join(address: str) -> Iterator[Any]:
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except Exception as error:  # each of Dask's protocols has errors of its own
        secure = address.startswith(("tls://", "wss://"))
        cause = "no certificates are configured" if secure and isinstance(error, TypeError) else error
        remedy = _TLS_REMEDY if secure else "Give the address that `dask scheduler` prints."
        raise InputError(f"--scheduler {address}: cannot connect ({cause}). {remedy}") from None
    with client:
        with _reporting_loss(client):
            if not client.nthreads():
                say(f"Waiting for a worker to join {address}")
                client.wait_for_workers(1)
        try:
            versions = set(client.run(worker_version).values())
        except Exception as error:
            versions = {f"none ({error})"}
        if versions != {__version__}:
            raise InputError(
                f"--scheduler {address}: its workers need igps-sim {__version__}, but have "
                f"{', '.join(sorted(versions))}. Install the same release on every worker."
            )
        yield client


def map_trials(client: Any, plan: Plan, wanted: Iterator[Job]) -> Iterator[tuple[int, int, dict[str, Any]]]:
    """Yields (case, trial, record) in the order in which they finish."""
    suspects = []
    with _reporting_loss(client):
        for job, record in _finished(client, plan, wanted):
            if record is None:
                suspects.append(job)
            else:
                yield *job, record
        # Dask blames every task that a dead worker held, even those that it had not begun.
        for suspect in sorted(suspects):
            say(f"A worker died. Trying {plan.job_name(*suspect)} alone.")
            for job, record in _finished(client, plan, iter([suspect])):
                cause = "its worker died even when the trial ran alone, perhaps because it ran out of memory"
                yield *job, record or failure(cause, retry=True)


def _finished(client: Any, plan: Plan, wanted: Iterator[Job]) -> Iterator[tuple[Job, dict[str, Any] | None]]:
    """Yields each job with its record as it finishes. The record is None if the trial's worker died."""
    # A task, unlike scattered data, can be made again when the worker that held it dies.
    shared = client.submit(_Parcel(plan).open, pure=False)
    running: dict[Any, Job] = {}
    done: SimpleQueue[Any] = SimpleQueue()
    window = 0
    counted_s = -math.inf
    while True:
        if time.monotonic() - counted_s >= _LOOK_EVERY_S:
            window = 2 * sum(client.nthreads().values()) + 2
            counted_s = time.monotonic()
        for job in islice(wanted, max(window - len(running), 0)):
            future = client.submit(run_trial, shared, *job, pure=False)
            running[future] = job
            future.add_done_callback(done.put)
        if not running:
            return
        try:
            future = _next_done(client, done, {str(each.key) for each in (shared, *running)})
            record = future.result()
        except KilledWorker as death:
            record = None
            if death.task == shared.key:
                shared = client.submit(_Parcel(plan).open, pure=False)
        yield running.pop(future), record
        future.release()


def _next_done(client: Any, done: SimpleQueue[Any], keys: set[str]) -> Any:
    idle_looks = 0
    while True:
        with suppress(Empty):
            return done.get(timeout=_LOOK_EVERY_S)
        held = {str(key) for own in client.processing().values() for key in own}
        idle_looks = 0 if held & keys or not done.empty() else idle_looks + 1
        if idle_looks % _REMIND_EVERY_LOOKS == 1:
            say(
                f"Waiting for a worker at {client.scheduler.address}. No worker is running this study's trials at "
                "present."
            )
