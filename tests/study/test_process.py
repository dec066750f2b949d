"""What igps-sim reads of the process that it runs in, and leaves of it."""

import math
import os

import pytest

from igps_sim.preflight import cgroup_limit_bytes
from igps_sim.study.trial import connect


@pytest.mark.parametrize(
    ("groups", "limits", "limit_bytes"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 4000, "slurm/job_7/step_0/memory.max": "max"}, 4000),
        ("0::/a/b", {"a/memory.max": 4000, "a/b/memory.max": 3000, "other/memory.max": 5}, 3000),
        ("5:cpu:/x\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": 2000}, 2000),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 1000}, 1000),
        ("", {}, math.inf),
    ],
)
def test_the_memory_limit_is_the_least_on_the_way_to_the_jobs_own_group(tmp_path, groups, limits, limit_bytes):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert cgroup_limit_bytes(tmp_path) == limit_bytes


def test_workers_get_their_variables_and_the_caller_keeps_its_own(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    for name in ("PYTHONHASHSEED", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    with connect(1, None, trials=1, trial_bytes=1.0) as client:
        assert client.submit(os.getenv, "MKL_NUM_THREADS").result() == "1"
    assert dict(os.environ) == before
