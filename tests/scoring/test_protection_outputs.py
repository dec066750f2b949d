"""The protection level reaches a run, its folder, the estimator's files and the live result."""

import numpy as np
import pandas as pd
import pytest

import igps_sim
from estimator import LiveEstimator, estimate, read_observations
from estimator.filters.calibrating.protection import sigmas_for
from tests.estimator.test_live import estimated, tables_of, write_folder
from tests.helpers import PAPER, SMALL, allowing, sets, simulate_command

ASKED = SMALL | {
    "duration_hours": 0.5,
    "warm_up_hours": 0.25,
    "step_s": 30,
    "onboard_gnss.share": 0.1,
    "clocks.relativity": False,
    "clocks.adjustments.interval_hours": 2,
    "integrity.faults": "[{part: transmitter, per_hour: 1e-3, step_ns: [100, 2000]}]",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert simulate_command(PAPER, "--out", folder, "--export", "--no-report", *sets(ASKED)).exit_code == 0
    return folder


def test_a_run_stores_each_filters_level(folder):
    run = igps_sim.load(folder)
    paper, calibrating = run.estimates["paper"], run.estimates["calibrating"]
    np.testing.assert_allclose(paper.protection_ns, sigmas_for(1e-5, 30.0) * paper.sigma_ns, rtol=1e-6)
    assert np.median(calibrating.protection_ns) > 2000  # most transmitters are out of view
    assert run.metrics["calibrating"].availability < 0.5


@allowing("has failed")
def test_files_and_the_live_result_have_the_level_of_a_whole_run(folder, tmp_path):
    exported = folder / "observations"
    observations, tables = read_observations(exported), tables_of(exported)
    whole_ns = estimate(observations).protection_ns
    first, second = (
        write_folder(tmp_path / name, {key: own[(own.index > 900) == later] for key, own in tables.items()}, exported)
        for later, name in enumerate(["first", "second"])
    )
    outs = [earlier := estimated(first), estimated(second, "--resume", earlier)]
    written = pd.concat([pd.read_csv(out / "estimates.csv") for out in outs])
    np.testing.assert_allclose(written.protection_ns, whole_ns.ravel(), rtol=1e-4)

    live = LiveEstimator(30, observations.assumptions, observations.calibrated)
    for epoch, time_s in enumerate(observations.time_s):
        rows = {name: own[np.ceil(own.index / 30) == epoch].to_dict("records") for name, own in tables.items()}
        now = live.update(observations.start_gps_s + time_s, **rows)
        own = [observations.satellites.index(name) for name in now.satellites]
        np.testing.assert_allclose(now.protection_ns, whole_ns[epoch, own], rtol=1e-4)
