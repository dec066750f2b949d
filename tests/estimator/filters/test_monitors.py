"""The protection level may rely only on the measurements that are being made."""

from dataclasses import replace

import numpy as np

import estimator
from tests.helpers import SMALL, world

STEP_NS = 500.0  # a link would show it at once, but it is under 3σ of one epoch's downlinks


def test_the_level_covers_a_step_during_a_pass_of_a_satellite_whose_links_are_down():
    cutoff = {"sv": 1, "start_hours": 0.5, "duration_hours": 1.5}
    _, observations, truth = world(SMALL, {"duration_hours": 2, "integrity": {}, "faults.satellite_cutoffs": [cutoff]})
    samples, satellite, step_s = observations.downlinks, observations.satellites.index("1"), observations.step_s
    own = samples.satellite == satellite
    in_pass = np.unique(np.ceil(samples.time_s[own & (samples.time_s > 2000.0)] / step_s).astype(int))
    undetected = 0
    for epoch in in_pass[5::12]:
        residual_ns = samples.residual_ns - STEP_NS * (own & (samples.time_s > (epoch - 1) * step_s))
        estimates = estimator.estimate(replace(observations, downlinks=replace(samples, residual_ns=residual_ns)))
        after = slice(epoch, epoch + 3), satellite
        error_ns = np.abs(estimates.bias_ns[after] - truth.signal_ns[after] - STEP_NS)
        assert np.all(error_ns < estimates.protection_ns[after])
        undetected += estimates.usable[after].all()
    assert undetected
