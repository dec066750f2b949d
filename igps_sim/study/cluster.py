"""Trials on Dask, a bounded number at a time."""

import logging
import math
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from estimator.support import progress
from estimator.support.errors import InputError
from estimator.support.terminal import say
from estimator.version import __version__
from igps_sim.preflight.memory import workers_that_fit
from igps_sim.study.plan import Plan
from igps_sim.study.trial import failure, run_trial, worker_version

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
    """Dask logs each failed attempt to reach its scheduler. The failure itself reaches us as an exception."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    with ExitStack() as stack:
        for handler in logging.getLogger("distributed").handlers:
            handler.addFilter(is_plain)
            stack.callback(handler.removeFilter, is_plain)
        yield


@contextmanager
def _reporting_loss(client: Any) -> Iterator[None]:
    """Any call to the cluster may be the one that finds it gone, and each fails with an error of its own."""
    address = client.scheduler.address
    try:
        yield
    except Exception as error:
        is_lost = client.status != "running" or isinstance(error, CommClosedError | ConnectionError)
        if not is_lost and isinstance(error, InputError | OSError):  # from the stored trials, which are read meanwhile
            raise
        what = f"the connection to the scheduler at {address} was lost" if is_lost else f"the cluster failed ({error})"
        raise ConnectionError(f"{what}; the same command resumes the study") from error


def _report_compiling(dask_worker: Any) -> None:
    progress.awaiting_compilation.append(lambda message: dask_worker.log_event(_COMPILING, message))


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask hands workers their variables by setting them in this process, each time that it starts one."""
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
                f"--scheduler {address}: its workers need igps-sim {__version__}, and have "
                f"{', '.join(sorted(versions))}."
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
                cause = "its worker died even when it ran alone, perhaps for want of memory"
                yield *job, record or failure(cause, retry=True)


def _finished(client: Any, plan: Plan, wanted: Iterator[Job]) -> Iterator[tuple[Job, dict[str, Any] | None]]:
    """The record is None if the trial's workers died."""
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
            say(f"Waiting for a worker at {client.scheduler.address}: none is running this study's trials.")
