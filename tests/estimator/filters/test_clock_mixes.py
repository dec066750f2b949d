"""Clocks that differ, and samples between epochs."""

from dataclasses import replace

import numpy as np

import igps_sim
from estimator import Assumptions, estimate
from tests import synthetic
from tests.helpers import ROOT, rms

MIXED = ROOT / "benchmarks/systems/mixed.yaml"


def test_a_few_atomic_clocks_among_cheap_ones_come_near_the_bound():
    scenario = igps_sim.load_scenario(MIXED)
    errors_ns = [
        igps_sim.run(igps_sim.load_scenario(scenario, {"seed": seed})).metrics["calibrating"].signal_error_2sigma_ns
        for seed in range(3)
    ]
    # The error is nearly all common to the fleet, so three trials give three values: χ² at 99.9 % allows 2.3 times.
    assert rms(errors_ns) < 2.3 * igps_sim.error_bound(scenario).bound_2sigma_ns


def test_their_time_scale_is_within_a_fifth_of_the_ideal_ensemble():
    run = igps_sim.run(igps_sim.load_scenario(ROOT / "scenarios/time_scale.yaml"))
    assert run.metrics["calibrating"].time_scale_over_ideal < 1.2


def test_a_sample_counts_at_its_own_time():
    rates_ns_per_s = np.array([0.0, 30.0, -20.0, 10.0])
    signal_ns = 10.0 * np.arange(200)[:, None] * rates_ns_per_s
    told = Assumptions(**synthetic.WHITE_ONLY.model_dump() | {"clock_frequency_offset": 3e-8})
    observations = synthetic.observe(signal_ns, synthetic.ring(4), assumptions=told)
    links = observations.crosslinks
    age_s = np.random.default_rng(0).uniform(0.0, 9.0, links.offset_ns.shape) * (np.arange(200) > 0)[:, None]
    offset_ns = links.offset_ns - age_s * (rates_ns_per_s[links.satellite_a] - rates_ns_per_s[links.satellite_b])
    estimates = estimate(replace(observations, crosslinks=replace(links, offset_ns=offset_ns, age_s=age_s)))
    error_ns = (estimates.bias_ns - signal_ns)[50:]
    assert rms(error_ns - error_ns.mean(axis=1, keepdims=True)) < 2.0  # one sample's noise; moved, they are 100 off
    assert estimates.group_sigma_ns[-1].max() < 20.0 < estimates.sigma_ns[-1].min()  # it allows for an unseen step
