"""On-board receivers, and the denial of GNSS."""

from itertools import pairwise

import numpy as np
import pytest

import estimator
from igps_sim import InputWarning
from igps_sim.geometry.availability import choose_receivers
from tests.helpers import NO_ERRORS, SMALL, rms, rms_bound, run, world

IN_SPACE = {"stations": [], "duration_hours": 6, "step_s": 30, "onboard_gnss.share": 1}
DENIAL = {"start_hours": 2, "duration_hours": 1}


def test_receivers_are_spread_over_the_planes_and_a_larger_share_keeps_them():
    fleet = world(IN_SPACE)[0].fleet
    chosen = [{fleet.satellites[index] for index in choose_receivers(fleet, share)} for share in (0, 0.001, 0.25, 1)]
    assert [len(each) for each in chosen] == [0, 1, 17, 66]
    assert all(smaller < larger for smaller, larger in pairwise(chosen))
    assert {len(chosen[2] & set(plane)) for plane in fleet.planes} <= {2, 3, 4}


def errors_ns(**sizes):
    quiet = {"noise_ns": 0, "wander_ns": 0, "bias_ns": 0}
    _, observations, truth = world(IN_SPACE, {"onboard_gnss": quiet | sizes})
    return observations.onboard.offset_ns - truth.clock_ns[:, observations.onboard.satellite]


def test_a_receiver_measures_its_clock_with_three_errors():
    white, constant, wander = errors_ns(noise_ns=1), errors_ns(bias_ns=3), errors_ns(wander_ns=1)
    assert rms(np.diff(white, axis=0)) == pytest.approx(np.sqrt(2), rel=rms_bound(white.size / 2))
    assert rms(constant[0]) == pytest.approx(3, rel=rms_bound(66))
    assert np.ptp(constant, axis=0).max() < 1e-9
    assert rms(wander) == pytest.approx(1, rel=rms_bound(66 * 12))
    assert rms(np.diff(wander, axis=0)) ** 2 == pytest.approx(
        2 - 2 * np.exp(-30 / 1800), rel=2 * rms_bound(wander.size)
    )


@pytest.mark.parametrize(("onboard", "ground"), [(True, True), (True, False), (False, True)])
def test_a_denial_reaches_satellites_and_stations_as_told(onboard, ground):
    denial = DENIAL | {"onboard": onboard, "ground": ground}
    observations = world(IN_SPACE, {"stations": 1, "faults.gnss_denials": denial})[1]
    during = (observations.time_s >= 7200) & (observations.time_s < 10800)
    assert (np.isnan(observations.onboard.offset_ns) == (during & onboard)[:, None]).all()
    assert (observations.downlinks.holdover_ns is not None) == ground


def test_a_regional_denial_reaches_what_lies_in_or_over_it():
    # A cap of 30° round the pole.
    region = {"latitude_deg": 90, "longitude_deg": 0, "radius_km": 6371 * np.pi / 6}
    settings = {"stations": ["Rota", "Svalbard"], "faults.gnss_denials": {"start_hours": 2, "region": region}}
    geometry, observations, _ = world(IN_SPACE, settings)
    expected = (geometry.latitude_deg.T > 60) & (observations.time_s >= 7200)[:, None]
    assert (np.isnan(observations.onboard.offset_ns) == expected).all()
    assert set(observations.downlinks.station[observations.downlinks.holdover_ns > 0]) == {1}


def test_a_filter_that_ignores_the_receivers_says_so(recwarn):
    with pytest.warns(InputWarning, match="paper ignores the on-board GNSS"):
        observations = run(SMALL, {"onboard_gnss.share": 0.5, "filters": ["paper"]}).observations

    class Copy:
        def estimate(self, observations):
            shape = (len(observations.time_s), len(observations.satellites))
            return estimator.Estimates(np.zeros(shape), np.full(shape, 1e4))

    estimator.estimate(observations, Copy())
    Copy.uses_onboard = True
    estimator.estimate(observations, Copy())
    assert sum("Copy ignores the on-board" in str(each.message) for each in recwarn) == 1


def test_through_a_denial_the_fleet_drifts_as_an_ensemble_and_sigma_follows():
    """N clocks of white frequency noise q, watched for t₀ and then alone for T, drift by √(q (T + T²/t₀) / N)."""
    count, q_ns2_per_s, watched_s, seeds = 11, 0.09, 7200.0, 32
    settings = {
        "duration_hours": 4,
        "step_s": 60,
        "constellation.planes": 1,
        "clocks": {"white_adev_1s": 3e-10, "flicker_adev": 0, "random_walk_adev_1000s": 0, "drift_per_day": 0},
        "clocks.frequency_offset": 1e-9,
        "clocks.adjustments.enabled": False,
        "onboard_gnss": {"noise_ns": 0.1, "wander_ns": 0, "bias_ns": 0},
        "crosslinks.in_plane_noise_ns": 0.1,
        "faults.gnss_denials": {"start_hours": 2},
        "filters": "calibrating",
    }
    runs = [run(IN_SPACE, NO_ERRORS, settings, {"seed": seed}) for seed in range(seeds)]
    errors_ns = np.array([each.estimates["calibrating"].bias_ns - each.truth.signal_ns for each in runs])
    sigmas_ns = np.array([each.estimates["calibrating"].sigma_ns for each in runs])
    last = int(watched_s / 60) - 1  # the last epoch with a reference
    for alone_s in (1800.0, 7200.0):
        epoch = last + int(alone_s / 60)
        expected_ns = np.sqrt(q_ns2_per_s * (alone_s + alone_s**2 / watched_s) / count)
        drift_ns = (errors_ns[:, epoch] - errors_ns[:, last]).mean(axis=1)
        assert rms(drift_ns) == pytest.approx(expected_ns, rel=rms_bound(seeds))
        growth_ns = np.sqrt(np.mean(sigmas_ns[:, epoch] ** 2 - sigmas_ns[:, last] ** 2))
        assert growth_ns == pytest.approx(expected_ns, rel=0.1)
        assert rms(errors_ns[:, epoch].std(axis=1)) < 0.3  # the links, of 0.1 ns, hold the fleet together
