"""Raw measurements through the reduction, against truth and the error budget."""

import numpy as np
import pytest

from estimator import Assumptions
from estimator.reduction import filter_station_clock
from igps_sim.clocks.stations import filter_densities, filter_gps_sigma_ns, simulate_stations
from igps_sim.estimation import design_assumptions
from igps_sim.geometry.availability import availability_of
from igps_sim.geometry.layout import fleet_of, geometry_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.simulation.world import iridium_estimates, simulate
from igps_sim.streams import Streams
from tests.helpers import NO_ERRORS, allowing, rms, rms_bound, run, scenario, world

pytestmark = allowing("no station has a usable pass")


def link_errors_ns(observations, clock_ns, values="offset_ns"):
    links = observations.crosslinks
    return getattr(links, values) - clock_ns[:, links.satellite_a] + clock_ns[:, links.satellite_b]


def sample_errors_ns(observations, truth, values="residual_ns"):
    """Truth at 1 Hz is rebuilt here from the epochs and the list of adjustments."""
    samples, steps, errors_ns = (
        observations.downlinks,
        truth.adjustments,
        getattr(observations.downlinks, values).copy(),
    )
    for satellite in range(len(observations.satellites)):
        own, own_steps = samples.satellite == satellite, steps.satellite == satellite
        stepped = [
            (time_s[:, None] >= steps.time_s[own_steps]) @ steps.size_ns[own_steps]
            for time_s in (observations.time_s, samples.time_s[own])
        ]
        errors_ns[own] += (
            np.interp(samples.time_s[own], observations.time_s, truth.signal_ns[:, satellite] - stepped[0]) + stepped[1]
        )
    return errors_ns


def test_with_every_error_off_the_reduction_returns_truth():
    _, observations, truth = world(NO_ERRORS, {"duration_hours": 4, "clocks.adjustments.interval_hours": 0.5})
    assert np.nanmax(np.abs(link_errors_ns(observations, truth.clock_ns))) < 0.01
    assert np.abs(sample_errors_ns(observations, truth)).max() < 0.01


def test_with_every_error_off_the_filters_still_run():
    metrics = run(
        NO_ERRORS, {"duration_hours": 0.5, "constellation.planes": 3, "filters": ["paper", "calibrating", "smoothed"]}
    ).metrics
    assert metrics["smoothed"].signal_error_2sigma_ns < metrics["calibrating"].signal_error_2sigma_ns < 5.0
    assert metrics["paper"].meets_requirement


def test_hardware_biases_enter_with_the_papers_signs():
    biased = {
        "crosslinks.hardware_bias_ns": 64,
        "downlinks.transmitter_bias_ns": 45,
        "ground.bias_ns": 70,
        "ground.calibration_ns": 3,
    }
    _, observations, truth = world(NO_ERRORS, biased, {"duration_hours": 2})
    assert np.nanmax(np.abs(link_errors_ns(observations, truth.signal_ns - truth.satellite_offset_ns))) < 0.01
    assert (
        np.abs(sample_errors_ns(observations, truth) - truth.station_bias_ns[observations.downlinks.station]).max()
        < 0.01
    )
    assert rms(truth.satellite_offset_ns) == pytest.approx(64, rel=rms_bound(66))
    assert abs(truth.station_bias_ns[0]) < 15  # Boulder is calibrated


def test_phase_has_one_constant_an_arc_and_the_opposite_ionosphere():
    extras = {"duration_hours": 2, "crosslinks.uwp": True, "downlinks.phase": True, "downlinks.ionosphere_ns": 10}
    _, observations, truth = world(NO_ERRORS, extras)
    jumps_ns = np.abs(np.diff(link_errors_ns(observations, truth.clock_ns, "uwp_ns"), axis=0))
    assert np.nanmax(jumps_ns) < 0.01
    assert observations.crosslinks.arc[-1].max() >= 3
    code_ns, phase_ns = (sample_errors_ns(observations, truth, values) for values in ("residual_ns", "phase_ns"))
    spans = [
        slice(first, stop) for first, stop in zip(observations.passes.first, observations.passes.stop, strict=True)
    ]
    assert (
        max(np.ptp(code_ns[span] + phase_ns[span]) for span in spans)
        < 0.01
        < np.median([np.ptp(code_ns[span]) for span in spans])
    )


def test_the_default_errors_have_their_budgeted_sizes():
    in_plane, cross_plane, kept = [], [], []
    for seed in range(1, 9):
        _, observations, truth = world(
            {"seed": seed, "duration_hours": 12, "downlinks.noise_ns": 0, "downlinks.troposphere_removed": 1}
        )
        errors_ns, cross = (
            link_errors_ns(observations, truth.signal_ns - truth.satellite_offset_ns),
            observations.crosslinks.cross_plane,
        )
        for sizes, own in ((in_plane, ~cross), (cross_plane, cross)):
            sizes.append([rms(np.diff(errors_ns[:, own], 2, axis=0)) / np.sqrt(6), rms(errors_ns[:, own])])
        errors_ns = sample_errors_ns(observations, truth) - truth.station_bias_ns[observations.downlinks.station]
        kept += [
            errors_ns[first:stop].mean()
            for first, stop in zip(observations.passes.first, observations.passes.stop, strict=True)
        ]
    for sizes, white_ns, systematic_ns in ((in_plane, 2, 10), (cross_plane, 5, 20)):
        assert rms(np.array(sizes)[:, 0]) == pytest.approx(white_ns, rel=0.01)
        assert rms(np.array(sizes)[:, 1]) == pytest.approx(np.hypot(white_ns, systematic_ns), rel=rms_bound(8 * 55 * 2))
    assert rms(kept) == pytest.approx(35, rel=0.05)


def test_downlink_noise_gives_the_formal_error_of_a_mean():
    passes = world({"duration_hours": 6})[1].passes
    counts = passes.stop - passes.first
    assert counts.min() > 180
    assert rms(passes.sigma_ns * np.sqrt(counts)) == pytest.approx(600, rel=rms_bound(counts.sum()))


def test_the_ephemeris_and_station_clocks_err_as_budgeted():
    given, station_errors_ns = scenario({"stations": 32}), []
    geometry = geometry_of(given, Inputs())
    truth, raw, ephemeris = simulate(given, geometry, availability_of(given, geometry), Inputs())
    error_m, along = (ephemeris.position_teme_m - geometry.ephemeris.position_teme_m, geometry.velocity_teme_m_per_s)
    assert rms(np.linalg.norm(error_m, axis=-1)) == pytest.approx(20, rel=rms_bound(66 * 8))
    assert rms((error_m * along).sum(axis=-1) / np.linalg.norm(along, axis=-1)) > 0.9 * rms(
        np.linalg.norm(error_m, axis=-1)
    )
    for station, true_ns in zip(raw.stations, truth.station_clock_ns.T, strict=True):
        station_errors_ns.append(
            filter_station_clock(station.gps_solutions_ns, station.gps_sigma_ns, station.clock_densities, 10.0).bias_ns
            - true_ns
        )
    assert 10 < rms(station_errors_ns) < 20


def test_iridiums_estimates_come_every_two_hours_or_sooner():
    given = scenario({"stations": 0})
    geometry, _, truth = world({"stations": 0})
    theirs = iridium_estimates(given, geometry.satellites, truth)
    assert np.diff(theirs.epoch).max() <= 720
    assert rms(theirs.bias_ns - truth.clock_ns[theirs.epoch, theirs.satellite] - 3780) == pytest.approx(
        100, rel=rms_bound(len(theirs.epoch))
    )


def test_changing_one_part_leaves_every_other_draw_alone():
    _, first, first_truth = world({"duration_hours": 2})
    _, second, second_truth = world({"duration_hours": 2, "stations": 9, "crosslinks.cross_plane": False})
    np.testing.assert_array_equal(first_truth.signal_ns, second_truth.signal_ns)
    np.testing.assert_array_equal(
        first.crosslinks.offset_ns[:, ~first.crosslinks.cross_plane], second.crosslinks.offset_ns
    )
    np.testing.assert_array_equal(
        first.downlinks.residual_ns, second.downlinks.residual_ns[second.downlinks.station < 8]
    )


def test_filters_are_told_design_figures_and_nothing_drawn():
    told = [
        world({"duration_hours": 0.1, **each})[1].assumptions
        for each in ({}, {"seed": 9, "clocks.overrides.18": {"flicker_adev": 1e-10, "told": False}})
    ]
    assert told[0].model_dump() == told[1].model_dump() == Assumptions().model_dump()


@pytest.mark.parametrize(
    "ground", [{}, {"gps_wander_time_s": 100}, {"clock": "maser", "gps_noise_ns": 1, "gps_wander_ns": 0.3}], ids=str
)
def test_the_station_clock_error_that_filters_are_told_is_what_the_stations_filter_leaves(ground):
    sites = [{"name": str(index), "latitude_deg": 0, "longitude_deg": 0} for index in range(200)]
    given = scenario({"ground": ground, "stations": sites, "step_s": 60, "duration_hours": 24})
    drawn = simulate_stations(given.ground, given.stations, np.ones((200, given.epochs), bool), 60.0, Streams(1, 0))
    settings = (filter_gps_sigma_ns(given.ground, 60.0), filter_densities(given.ground.clock), 60.0)
    error_ns = (
        np.array([filter_station_clock(each, *settings).bias_ns for each in drawn.solutions_ns]) - drawn.clock_ns
    )[:, 360:]
    told = design_assumptions(given, fleet_of(given, Inputs()), Inputs())
    lag, samples = round(told.station_wander_time_s / 60.0), 200 * 18 * 3600 / (2 * told.station_wander_time_s)
    assert rms(error_ns) == pytest.approx(told.station_wander_ns, rel=rms_bound(samples))
    correlation = np.mean(error_ns[:, lag:] * error_ns[:, :-lag]) / rms(error_ns) ** 2
    assert correlation == pytest.approx(np.exp(-1), abs=4 / np.sqrt(samples))
