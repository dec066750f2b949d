"""Through each fault σ grows honestly, and afterwards the filter recovers."""

import numpy as np
import pytest

from tests.helpers import rms, run

BASE = {"duration_hours": 14, "filters": "calibrating"}
WINDOW = {"start_hours": 7, "duration_hours": 3}
END, DURING, AFTER = 3599, slice(2520, 3600), slice(4500, None)


@pytest.fixture(scope="module")
def usual():
    return run(BASE)


def errors(result):
    return result.estimates["calibrating"].bias_ns - result.truth.signal_ns, result.estimates["calibrating"].sigma_ns


@pytest.mark.parametrize(
    ("fault", "window", "growth"),
    [
        ("station_outages", WINDOW, 1.3),
        ("station_outages", {"station": "Boulder", **WINDOW}, 1.02),
        ("gps_losses", WINDOW, 1.05),
        ("link_failures", {"sv_a": 70, "sv_b": 62, **WINDOW}, 1.0),
        ("satellite_cutoffs", {"sv": 18, "downlinks": True, **WINDOW}, 10.0),
        ("network_splits", WINDOW, 1.03),
    ],
)
def test_sigma_grows_honestly_and_the_filter_recovers(usual, fault, window, growth):
    faulty = run(BASE, {f"faults.{fault}": window})
    (error_ns, sigma_ns), (usual_ns, usual_sigma_ns) = errors(faulty), errors(usual)
    assert (sigma_ns[END] / usual_sigma_ns[END]).max() > growth
    # The common mode is one draw in three hours, so this is a bound of 2.5 σ on little more than one sample.
    assert rms((error_ns / sigma_ns)[DURING]) < 2.5
    assert rms(error_ns[AFTER]) < 1.5 * rms(usual_ns[AFTER])
    assert rms(sigma_ns[AFTER]) < 1.25 * rms(usual_sigma_ns[AFTER])


def test_outliers_and_an_hour_without_stations_stay_within_twice_the_usual_error(usual):
    faults = {
        "crosslink_outliers.fraction": 1e-3,
        "downlink_outliers.fraction": 1e-3,
        "station_outages": {"start_hours": 8, "duration_hours": 1},
    }
    faulty = run(BASE, {"faults": faults})
    spoilt = np.abs(faulty.observations.crosslinks.offset_ns - usual.observations.crosslinks.offset_ns) > 1e-6
    expected = 1e-3 * np.isfinite(usual.observations.crosslinks.offset_ns).sum()
    assert abs(spoilt.sum() - expected) < 5 * np.sqrt(expected)
    assert (
        faulty.metrics["calibrating"].signal_error_2sigma_ns < 2 * usual.metrics["calibrating"].signal_error_2sigma_ns
    )
    assert faulty.metrics["calibrating"].false_resets <= 1


def test_with_no_calibrated_station_sigma_says_so(usual):
    floor_ns = 70 / np.sqrt(8)
    assert (
        errors(run(BASE, {"stations.Boulder.calibrated": False}))[1][-1].min() > floor_ns > errors(usual)[1][-1].max()
    )


def test_calibrating_finds_the_biases_and_the_unstable_clock(usual):
    estimates, truth = usual.estimates["calibrating"], usual.truth
    assert np.all(np.abs(estimates.station_bias_ns - truth.station_bias_ns) < 4 * estimates.station_sigma_ns)
    assert estimates.station_sigma_ns.max() < 20.0
    assert np.corrcoef(estimates.satellite_offset_ns, truth.satellite_offset_ns)[0, 1] > 0.9
    assert [usual.observations.satellites[index] for index in np.flatnonzero(estimates.clock_noise_factor > 2.0)] == [
        "80"
    ]


def test_sigma_stays_honest_when_the_assumptions_are_too_hopeful():
    worse = {"downlinks.multipath_ns": 80, "crosslinks.in_plane_noise_ns": 8, "clocks.flicker_adev": 1e-11}
    told = {"pass_error_ns": 32, "in_plane_noise_ns": 2, "clock_flicker_adev": 2e-12}
    result = run(BASE, worse, {"assumptions": told})
    sigmas = np.divide(*errors(result))[540:]
    # What the fleet has in common is nearly one draw, so it is left out. Believing the assumptions would give 6.
    assert sigmas.var(axis=1).mean() < 2.0
    assert result.metrics["calibrating"].false_resets <= 3
