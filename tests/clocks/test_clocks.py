import allantools
import numpy as np
import pandas as pd
import pytest

from igps_sim import InputWarning
from igps_sim.clocks.noise import ClockNoise, allan_deviation, fit_noise, gauss_markov, time_deviation
from igps_sim.streams import normals
from tests.helpers import allowing, rms, rms_bound, run, world

pytestmark = allowing("no station has a usable pass")

FREE = {"stations": 0, "clocks.adjustments.enabled": False, "clocks.overrides": {}}


def fleet_adev(phases_ns, taus_s):
    return np.sqrt(
        np.mean([allantools.oadev(each * 1e-9, rate=0.1, taus=taus_s)[1] ** 2 for each in phases_ns], axis=0)
    )


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (ClockNoise(1e-11, 0, 0), lambda tau: 1e-11 / np.sqrt(tau)),
        (ClockNoise(0, 2e-12, 0), lambda tau: 2e-12 + 0 * tau),
        (ClockNoise(0, 0, 2e-12), lambda tau: 2e-12 * np.sqrt(tau / 1000)),
        (hump := ClockNoise(0, 0, 0, ((200.0, 1e-12),)), hump.adev),
    ],
    ids=["white", "flicker", "random walk", "hump"],
)
def test_allantools_finds_the_adev_asked_for(noise, expected):
    generator, taus_s = np.random.default_rng(1), np.array([10.0, 30.0, 100.0, 1000.0, 10000.0])
    found = fleet_adev([noise.draw_ns(20_000, 10.0, generator) for _ in range(100)], taus_s)
    independent = 100 * 0.7 * 200_000 / taus_s  # at least 0.7 degrees of freedom for each τ of record
    assert np.all(np.abs(found / expected(taus_s) - 1) < rms_bound(independent))


def test_default_clocks_are_inside_the_papers_bounds():
    phases_ns = world(FREE)[2].clock_ns.T
    assert fleet_adev(phases_ns, [10, 100, 1000, 10000]).max() < 1e-11
    assert rms([allantools.tdev(each, rate=0.1, taus=[600])[1][0] for each in phases_ns]) < 1.1


def test_deviations_match_the_nist_test_set(data):
    phase, spans = np.loadtxt(data / "oscillators/nist_sp1065_phase.dat"), np.array([1, 10, 100])
    table = pd.read_csv(data / "oscillators/nist_sp1065_expected.csv", index_col=0)
    np.testing.assert_allclose(allan_deviation(phase, 1.0, spans), table.loc["oadev"], rtol=1e-6)
    np.testing.assert_allclose(time_deviation(phase, spans), table.loc["tdev"], rtol=1e-6)


def test_deviations_match_stable32(data):
    phase_s = np.cumsum([0, *(np.loadtxt(data / "oscillators/ocxo_frequency.txt") - 1e7) / 1e7])
    for name, ours in (
        ("oadev", lambda spans: allan_deviation(phase_s, 1.0, spans)),
        ("tdev", lambda spans: time_deviation(phase_s, spans)),
    ):
        table = np.loadtxt(data / f"oscillators/ocxo_stable32_{name}.txt")
        np.testing.assert_allclose(ours(table[:, 0].astype(int)), table[:, 5], rtol=1e-4)


def test_data_sheet_points_are_followed_even_over_a_hump():
    points = np.array([[10, 2e-12], [100, 5e-12], [1000, 3e-12], [10000, 1.5e-12]])
    phases_ns = world(FREE, {"clocks.adev_points": points, "clocks.drift_per_day": 0})[2].clock_ns.T
    assert np.all(
        np.abs(fleet_adev(phases_ns, points[:, 0]) / points[:, 1] - 1)
        < 0.1 + rms_bound(66 * 0.7 * 91800 / points[:, 0])
    )


def test_three_terms_are_recovered_from_their_own_curve():
    tau_s = np.array([10.0, 100.0, 1e3, 1e4])
    found = fit_noise(tau_s, ClockNoise(1e-11, 2e-12, 3e-12).adev(tau_s), 10.0, humps=True)
    np.testing.assert_allclose(
        [found.white_adev_1s, found.flicker_adev, found.random_walk_adev_1000s], [1e-11, 2e-12, 3e-12], rtol=1e-6
    )


def test_a_curve_that_cannot_be_followed_is_reported():
    with pytest.warns(InputWarning, match="cannot reproduce this curve"):
        run({"duration_hours": 0.1, "filters": "paper", "clocks.adev_points": {10: 1e-10, 100: 1e-12}})


def test_relativity_has_its_closed_form():
    silent = dict.fromkeys(
        [
            "white_adev_1s",
            "flicker_adev",
            "random_walk_adev_1000s",
            "frequency_offset",
            "drift_per_day",
            "initial_bias_ns",
        ],
        0,
    )
    clock_ns = world(
        FREE,
        {
            "clocks": silent,
            "duration_hours": 2,
            "constellation.eccentricity": 0.02,
            "constellation.argument_of_perigee_deg": 0,
        },
    )[2].clock_ns
    amplitude_ns = 2 * np.sqrt(3.986004418e14 * 7.156e6) * 0.02 / 299792458.0**2 * 1e9
    np.testing.assert_allclose(np.ptp(clock_ns, axis=0) / 2, amplitude_ns, rtol=0.02)


def test_adjustments_follow_their_rules():
    geometry, _, truth = world({"stations": 0, "duration_hours": 96})
    steps, unstable = truth.adjustments, geometry.satellites.index("80")
    counts = np.bincount(steps.satellite)
    assert np.median(counts) == counts.min() == 8
    assert 4 <= counts[unstable] / 4 <= 6
    assert np.abs(truth.clock_ns).max() < 5000 + 20  # one epoch past the threshold
    assert np.all((steps.time_s % 10 != 0) & (np.ceil(steps.time_s / 10) == steps.epoch))
    after_ns, before_ns = (truth.clock_ns[steps.epoch - back, steps.satellite] for back in (0, 1))
    assert rms(after_ns) == pytest.approx(100, rel=rms_bound(len(after_ns)))
    np.testing.assert_allclose(after_ns - before_ns, steps.size_ns, rtol=0, atol=8)


def test_gauss_markov_has_unit_variance_and_its_correlation_time():
    values = gauss_markov(400_000, 10.0, 100.0, np.random.default_rng(1))
    assert rms(values) == pytest.approx(1, rel=rms_bound(40_000))
    assert np.mean(values[10:] * values[:-10]) == pytest.approx(np.exp(-1), abs=5 / np.sqrt(20_000))


def test_compiled_normals_are_numpys():
    np.testing.assert_allclose(
        normals(np.random.default_rng(1), 1000, 3.0), 3.0 * np.random.default_rng(1).standard_normal(1000), rtol=1e-12
    )
