"""Worlds in which a careless filter is far off, and calls that time usable."""

import re

import numpy as np
import pytest
from ruamel.yaml import YAML

import igps_sim
from benchmarks.drawn import draw_system
from tests.helpers import ROOT, allowing, run

SYSTEMS = ROOT / "benchmarks" / "systems"


@allowing("no in-plane links")
@pytest.mark.parametrize(
    ("system", "seed", "hours"),
    [("no_links", 208, 1.0), ("hourly_in_turn", 16, 3.0), ("hourly_in_turn", 34, 3.0), ("slow_turns", 11, 0.7)],
    ids=[
        "a link hands an unseen step on",
        "a neighbour steps just after a decision",
        "the same, in another place",
        "a step while the links first join the clocks",
    ],
)
def test_no_usable_time_is_beyond_six_sigma(system, seed, hours):
    scenario = igps_sim.load_scenario(SYSTEMS / f"{system}.yaml", {"seed": seed, "duration_hours": hours})
    assert igps_sim.run(scenario).metrics["calibrating"].largest_usable_error_sigmas < 6.0


def test_a_calibrated_stations_first_moments_are_not_taken_for_its_true_time():
    """In this trial of the guide's system, the station's first GPS solution is 3 ns off."""
    guide = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/guide.md").read_text("utf-8"), re.DOTALL)[0]
    sites = ["Fairbanks", "Svalbard", {"name": "McMurdo", "calibrated": True}, "Reykjavik"]
    metrics = run(YAML(typ="safe").load(guide), {"stations": sites, "trial": 65}).metrics["calibrating"]
    assert metrics.false_alerts == 0
    assert metrics.largest_error_sigmas < 6.0
    assert metrics.usable_share > 0.999


def test_a_large_ephemeris_error_is_not_taken_for_a_drifting_transmitter():
    overrides = {"seed": 5, "filters": "calibrating", "downlinks.phase": True}
    assert run(overrides).metrics["calibrating"].max_signal_error_ns < 100.0


def test_a_clock_whose_every_sample_is_rejected_is_set_free_and_followed():
    crystal = {"9": {"type": "tcxo", "told": False}}
    outcome = run(
        {
            "filters": "calibrating",
            "duration_hours": 4,
            "stations": 4,
            "constellation": {"planes": 3, "slots": 11},
            "clocks": {"type": "maser", "adjustments": {"enabled": False}, "overrides": crystal},
            "crosslinks": {
                "interval_s": 60,
                "in_plane_noise_ns": 0.1,
                "cross_plane_noise_ns": 0.2,
                "in_plane_systematic_ns": 0.3,
                "cross_plane_systematic_ns": 0.6,
            },
        }
    )
    metrics = outcome.metrics["calibrating"]
    assert metrics.largest_usable_error_sigmas < 6.0
    assert metrics.usable_share > 0.999


@allowing("has failed")
def test_rounding_is_no_evidence_while_new_clocks_absorb_a_signature():
    """In this world's first block, what rounding left of one ramp seemed to be 200,000σ."""
    metrics = run(draw_system(3144), {"filters": "calibrating", "duration_hours": 0.7}).metrics["calibrating"]
    assert metrics.usable_share > 0.5


@pytest.mark.parametrize("seed", [1, 2])
def test_a_smoothed_step_is_allowed_for_back_to_the_time_of_the_last_sample_before_it(seed):
    overrides = {
        "seed": seed,
        "filters": "smoothed",
        "duration_hours": 2,
        "constellation": {
            "pattern": "delta",
            "planes": 3,
            "slots": 5,
            "phasing": 0,
            "inclination_deg": 60,
            "altitude_km": 8000,
        },
        "crosslinks": {"interval_s": 60, "between_epochs": True},
        "clocks.adjustments.interval_hours": 1,
    }
    outcome = run(overrides)
    estimates = outcome.estimates["smoothed"]
    assert np.abs((estimates.bias_ns - outcome.truth.signal_ns) / estimates.sigma_ns).max() < 6.0


@allowing("has failed")
def test_a_step_is_dated_by_the_first_link_that_shows_it_when_links_have_their_own_times():
    metrics = run(draw_system(57), {"duration_hours": 2.5, "faults": {}}).metrics["calibrating"]
    assert (metrics.false_resets, metrics.false_alerts) == (0, 0)


@allowing("no in-plane links")
def test_a_link_that_comes_up_during_a_pass_does_not_hide_the_satellites_offset():
    metrics = run(draw_system(145), {"duration_hours": 1.6}).metrics["calibrating"]
    assert metrics.largest_usable_error_sigmas < 6.0


def test_a_step_that_may_be_clock_noise_is_followed_all_the_same():
    """Its links measure such a clock at every epoch, so its error must stay as small as theirs."""
    outcome = igps_sim.run(igps_sim.load_scenario(None, draw_system(4042)))
    assert outcome.metrics["calibrating"].max_signal_error_ns < 20.0


@pytest.mark.parametrize(
    "seed", [4081, 4130], ids=["UWP slips by less than the clocks' noise", "a second step that the first could explain"]
)
def test_a_fault_that_passes_the_gate_misleads_no_user(seed):
    outcome = igps_sim.run(igps_sim.load_scenario(None, draw_system(seed)))
    assert outcome.metrics["calibrating"].largest_usable_error_sigmas < 6.0


@allowing("has failed")
def test_a_sample_from_the_start_of_a_block_does_not_outweigh_a_later_one():
    """Each link of a cheap crystal is sampled at its own time, and one of them almost an epoch before the others."""
    assert run(draw_system(6010)).metrics["calibrating"].largest_usable_error_sigmas < 6.0


@allowing("has failed", "no in-plane links")
def test_adjustments_that_are_far_larger_than_assumed_raise_the_allowance_for_unseen_ones():
    """The first adjustments remove initial biases of 1,000 ns, and the filter assumes steps of 160 ns."""
    metrics = run(draw_system(6038), {"duration_hours": 1.5}).metrics["calibrating"]
    assert metrics.largest_usable_error_sigmas < 6.0


def test_one_undecided_onset_does_not_keep_every_certain_step_open():
    """In medium orbit such steps stayed open for hours, until there were more than the search could hold."""
    assert run(draw_system(6046)).metrics["calibrating"].largest_usable_error_sigmas < 6.0


def test_a_step_beside_a_far_larger_one_is_not_taken_for_two_outliers():
    assert run(draw_system(7096)).metrics["calibrating"].largest_usable_error_sigmas < 6.0


@allowing("has failed", "no in-plane links")
def test_a_clock_that_starts_far_off_frequency_is_found_and_followed():
    assert run(draw_system(12026)).metrics["calibrating"].largest_usable_error_sigmas < 6.0


@allowing("no in-plane links")
def test_a_link_to_an_uncertain_clock_does_not_hide_the_bias_of_a_receiver():
    outcome = run(draw_system(11316), {"duration_hours": 2.6})
    sigma_ns = outcome.estimates["calibrating"].sigma_ns[880:915, 15]
    assert sigma_ns.min() > 0.9 * np.median(sigma_ns)


@allowing("no in-plane links")
@pytest.mark.parametrize(
    "seed", [9045, 9165], ids=["a clock steps as a link to it comes up", "a crystal is linked to an uncertain maser"]
)
def test_chains_of_cross_plane_links_mislead_no_user(seed):
    metrics = run(draw_system(seed)).metrics["calibrating"]
    assert metrics.largest_usable_error_sigmas < 6.0
    assert metrics.false_alerts == 0


@allowing("has failed")
def test_a_drifting_transmitter_is_not_excused_as_one_outlying_pass_after_another():
    """In this trial, each pass has a sample held back before any update has seen the pass."""
    drift = {"part": "transmitter", "sv": 18, "start_hours": 7.86196, "ramp_ns_per_hour": 200}
    metrics = run({"trial": 5, "filters": "calibrating", "faults.anomalies": [drift]}).metrics["calibrating"]
    assert metrics.time_to_alert_s < 3.0 * 3600.0
