"""A loss of the reference: the warm-up before it, the error at its end, and what users get during it."""

import json
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import igps_sim
from estimator import Estimates
from estimator.ranging import LIGHT_M_PER_NS
from igps_sim.covariance.analysis import Analysis
from igps_sim.covariance.bound import loss_caveats
from igps_sim.covariance.judged import gaussian_level_ns, judged_bound
from igps_sim.covariance.system import Nodes
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.simulation.error_sources import OrbitErrors
from tests.covariance.test_bound import ALONE, STILL, TEN
from tests.helpers import NO_ERRORS, PAPER, ROOT, allowing, rms, rms_bound, run, scenario, sets, simulate_command, world
from tests.study.test_study import ran  # noqa: F401
from tests.users.test_users import MEDIUM_ORBIT, bench

pytestmark = allowing("no station has a usable pass", "ignores the on-board")

# One perfect clock of unknown frequency, which a receiver with 10 ns of white noise sees until hour 1.
COASTING = [ALONE, NO_ERRORS, STILL, {"step_s": 60, "settling_hours": 0, "onboard_gnss.noise_ns": 10}]
COASTING += [{"clocks.frequency_offset": 1e-9, "faults.gnss_denials": [{"start_hours": 1, "duration_hours": 4}]}]


class Line:
    """The least-squares line through one receiver's samples so far, which is the best estimator of that clock."""

    def estimate(self, observations):
        seen = np.isfinite(observations.onboard.offset_ns[:, 0])
        t, x = observations.time_s, np.nan_to_num(observations.onboard.offset_ns[:, 0])
        n, st, stt, sx, stx = (np.cumsum(seen * each) for each in (1.0, t, t * t, x, t * x))
        slope = (n * stx - st * sx) / np.maximum(n * stt - st**2, 1e-9)
        return Estimates(((sx + slope * (n * t - st)) / n)[:, None], np.ones((len(t), 1)))


def line_sigma_ns(warm_up_hours, hours):
    """Of that line at this hour, from the samples before hour 1."""
    time_h = np.arange(-60 * warm_up_hours, 60) / 60.0
    return 10.0 * np.sqrt(1.0 / len(time_h) + (hours - time_h.mean()) ** 2 / np.sum((time_h - time_h.mean()) ** 2))


END_HOURS = 5 - 1 / 60


@pytest.mark.parametrize("warm_up_hours", [5, 48])
def test_the_bound_at_the_end_of_a_loss_is_that_of_a_line_fitted_over_the_warm_up(warm_up_hours):
    bound = igps_sim.error_bound(scenario(*COASTING, {"warm_up_hours": warm_up_hours}))
    assert bound.end_of_loss_2sigma_ns == pytest.approx(2.0 * line_sigma_ns(warm_up_hours, END_HOURS), rel=0.03)
    assert bound.end_of_loss_time_s == bound.worst_time_s == pytest.approx(3600 * END_HOURS)
    assert (bound.time_s[0], bound.time_s[-1]) == (0.0, 6 * 3600.0)


def test_trials_give_their_filters_the_warm_up_and_score_only_what_follows(tmp_path):
    keys = {"filters": [Line()], "study.trials": 40, "study.sweep.warm_up_hours": [0, 5]}
    result = igps_sim.run_study(scenario(*COASTING, keys), tmp_path, report=False)
    for hours, own in result.trials.groupby("warm_up_hours"):
        assert rms(own.error_at_end_of_loss_ns) == pytest.approx(line_sigma_ns(hours, END_HOURS), rel=rms_bound(40))
    assert "Its largest signal error at the end of the loss averages" in result._repr_html_()
    assert "In case 0, the system has run for only 1 h" in result._repr_html_()
    assert pd.read_csv(tmp_path / "cases.csv").holdover_is_lower_limit.tolist() == [True, True]
    warm = run(*COASTING, {"filters": [Line()], "warm_up_hours": 5})
    error_ns = warm.estimates["Line"].bias_ns - warm.truth.signal_ns
    assert error_ns.shape == (361, 1)
    assert warm.metrics["Line"].error_at_end_of_loss_ns == abs(error_ns[299, 0])
    bound_ns = warm.figure("bound").axes[0].lines[1].get_ydata()
    assert max(bound_ns) == pytest.approx(2.0 * line_sigma_ns(5, END_HOURS), rel=0.03)
    with pytest.warns(igps_sim.InputWarning, match="over before scoring starts"):
        world(*COASTING, {"warm_up_hours": 1, "settling_hours": 5})


def test_a_warm_up_leaves_the_geometry_and_the_faults_of_the_run_where_they_were():
    given = TEN | {"duration_hours": 1, "faults.station_outages": [{"start_hours": 0.5}], "filters": "paper"}
    cold, warm = (run(given, {"warm_up_hours": hours}) for hours in (0, 2))
    assert warm.observations.start_gps_s == cold.observations.start_gps_s
    assert warm._geometry.ephemeris.position_teme_m == pytest.approx(cold._geometry.ephemeris.position_teme_m, abs=0.01)
    assert np.array_equal(warm.truth.lost, cold.truth.lost)
    assert set(cold.observations.downlinks.time_s) <= set(warm.observations.downlinks.time_s) <= set(range(1800))


@pytest.mark.parametrize("warm_up_hours", [1.1, 48, 1400])
def test_a_fault_covers_the_same_epochs_after_any_warm_up(warm_up_hours):
    windows = [{"start_hours": start / 10, "duration_hours": hours} for start in range(20) for hours in (0, 0.3, None)]
    given = scenario({"duration_hours": 3, "warm_up_hours": warm_up_hours, "faults.gnss_denials": windows})
    time_s = np.arange(-1, given.epochs) * float(given.step_s)
    for window, later in zip(given.faults.gnss_denials, given._unrolled().faults.gnss_denials, strict=True):
        assert np.array_equal(later.covers(time_s + given.warm_up_epochs * given.step_s), window.covers(time_s))


def test_the_wide_nodes_of_a_warm_up_give_the_bound_of_close_ones():
    given = scenario(TEN, {"warm_up_hours": 16, "duration_hours": 2, "clocks.adjustments.enabled": False})
    wide = Analysis(given, geometry_of(given, Inputs()), Inputs())
    every = given._unrolled().epochs
    close = wide.on(Nodes(every, 60.0, wide.nodes.stride, 960, marks=tuple(range(0, 960, wide.nodes.stride))))
    assert len(wide.nodes) < len(close.nodes) / 2
    assert wide.bound().bound_2sigma_ns == pytest.approx(close.bound().bound_2sigma_ns, rel=0.02)


def test_a_cold_start_is_named_with_the_warm_figure_only_when_it_dominates():
    def cold_start(overrides):
        return loss_caveats({None: scenario(*COASTING, overrides)}, Inputs())["cold_start"]

    found = cold_start({})
    expected_ns = [2.0 * line_sigma_ns(hours, END_HOURS) for hours in (0, found["warm_up_hours"])]
    assert found["end_of_loss_2sigma_ns"] == pytest.approx(expected_ns, rel=0.1)
    assert cold_start({"warm_up_hours": 48}) is None
    assert cold_start({"clocks.random_walk_adev_1000s": 1e-10}) is None  # nothing that is learnt helps this clock


def test_a_cold_start_is_named_even_if_the_loss_is_brief():
    brief = scenario(*COASTING, {"faults.gnss_denials": [{"start_hours": 1, "duration_hours": 0.25}]})
    found = loss_caveats({None: brief}, Inputs())["cold_start"]
    assert found["end_of_loss_2sigma_ns"][1] == pytest.approx(2.0 * line_sigma_ns(48, 1.25), rel=0.1)


def test_the_budget_of_a_denial_leads_with_its_end_and_says_what_it_assumes(tmp_path):
    keys = {key: value for each in COASTING for key, value in each.items()} | {"downlinks.transmitter_bias_ns": 15}
    words = sets({key: json.dumps(each) for key, each in keys.items()})
    said = simulate_command(PAPER, "--out", tmp_path, "--budget", "--no-report", *words).stdout
    stored = igps_sim.load(tmp_path)
    end = stored.end_of_loss
    assert end.sources["transmitter_bias"] == pytest.approx(30.0, rel=0.01)
    assert np.linalg.norm(list(end.sources.values())) == pytest.approx(end.whole_ns)
    assert (next(iter(end.sources)), next(iter(stored.sources))) == ("onboard_noise", "transmitter_bias")
    for text in ("at 4.98 h, the best", "source is on-board GNSS noise", "COLD START", "ephemeris.growth_m_per_hour"):
        assert text in said
        assert text in stored._repr_html_()


def test_the_bound_says_when_settling_hides_the_loss():
    for settling_hours, is_hidden in ((4.9, False), (5, True)):
        bound = igps_sim.error_bound(scenario(*COASTING, {"warm_up_hours": 1, "settling_hours": settling_hours}))
        assert any("over before scoring starts" in each for each in bound.left_out) == is_hidden


def test_a_stricter_share_never_allows_a_larger_error_and_draws_confirm_each():
    given = scenario(*COASTING, {"warm_up_hours": 5})
    bound = judged_bound(given, Inputs())
    shares = [0.5, 0.95, 0.99, 0.999, 0.9999, 0.999999, 1.0]
    levels_ns = [gaussian_level_ns(given.model_copy(update={"requirement_share": each}), bound) for each in shares]
    assert levels_ns == sorted(levels_ns)
    sigma_ns = np.interp(np.arange(361) * 60.0, bound.time_s, bound.by_time_2sigma_ns / 2.0)
    sizes_ns = np.abs(sigma_ns * np.random.default_rng(0).standard_normal((4000, 361)))
    assert levels_ns[:4] == pytest.approx(np.quantile(sizes_ns, shares[:4]), rel=0.03)
    # Independent errors are the worst case for "every error": 5 % of runs may then have one beyond it.
    assert np.sum(sizes_ns.max(axis=1) > levels_ns[-1]) <= stats.binom.ppf(0.999, 4000, 0.05)


def test_a_study_by_covariance_judges_its_cases_by_the_required_share(tmp_path):
    """A constant bias of 10 ns is within 19.6 ns in 95 % of draws, and within 25.8 ns in 99 %."""
    keys = {"downlinks.transmitter_bias_ns": 10, "requirement_ns": 22, "study.method": "covariance"}
    keys |= {"duration_hours": 1, "study.sweep.requirement_share": [0.95, 0.99, 1]}
    igps_sim.run_study(scenario(ALONE, NO_ERRORS, STILL, keys), tmp_path, report=False)
    table = pd.read_csv(tmp_path / "cases.csv")
    assert table.judged_error_ns[:2].tolist() == pytest.approx([19.60, 25.76], abs=0.01)
    assert table.meets_requirement.tolist() == [True, False, False]


def test_silent_satellites_serve_nobody():
    def metrics(silent):
        cutoffs = [{"sv": sv, "downlinks": True} for sv in silent]
        return quiet.assessed(0.0, {"users.positioning": True, "faults.satellite_cutoffs": cutoffs}).metrics

    quiet = bench(NO_ERRORS, MEDIUM_ORBIT, {"duration_hours": 0.5})
    everyone, three, nobody = (metrics(range(first, 25)) for first in (25, 4, 1))
    assert everyone.fix_share > 0.95
    assert (everyone.user_coverage, nobody.user_coverage, nobody.user_coverage_highest) == (1.0, 0.0, 0.0)
    assert (three.fix_share, nobody.fix_share, nobody.ranging_error_m) == (0.0, 0.0, None)
    views = quiet.geometry.users
    assert (
        three.user_coverage == three.user_coverage_highest == pytest.approx(views.visible[..., :3].any(axis=2).mean())
    )


def test_orbit_errors_grow_only_while_the_reference_is_lost():
    keys = {"duration_hours": 4, "step_s": 60, "stations": 0, "onboard_gnss.share": 0.1, "filters": "calibrating"}
    keys |= {"ephemeris": {"error_m": 3, "growth_m_per_hour": 2}}
    keys |= {"faults.gnss_denials": [{"start_hours": 1, "duration_hours": 2.01}]}
    geometry, _, truth = world(keys)
    errors_m = np.concatenate(
        [OrbitErrors(scenario(keys, {"trial": trial}), geometry, truth.lost).by_epoch_m for trial in range(10)]
    )
    found_m = np.sqrt((errors_m[:, [60, 120, 180, 181]] ** 2).sum(axis=2).mean(axis=0))
    assert found_m == pytest.approx([3.0, np.hypot(3, 2), 5.0, 3.0], rel=rms_bound(len(errors_m)))


def test_stations_that_track_degraded_orbits_reach_the_bound_and_a_warning():
    given = [
        TEN,
        NO_ERRORS,
        {"duration_hours": 2, "faults.gnss_denials": [{"start_hours": 0.5}], "downlinks.noise_ns": 1},
    ]
    growing = {"ephemeris.growth_m_per_hour": 100}
    steady_ns, grown_ns = (igps_sim.error_bound(scenario(*given, each)).end_of_loss_2sigma_ns for each in ({}, growing))
    assert 2.0 * steady_ns < grown_ns < 2.0 * 150 / LIGHT_M_PER_NS
    with pytest.warns(igps_sim.InputWarning, match="filters assume that the orbit error stays at ephemeris.error_m"):
        world(*given, growing)


@pytest.mark.parametrize("path", sorted((ROOT / "scenarios").glob("*.yaml")), ids=lambda path: path.name)
def test_no_shipped_system_inherits_the_errors_of_iridium_unless_it_is_iridium(path):
    given, iridium = igps_sim.load_scenario(path), igps_sim.load_scenario()
    sizes = ["ephemeris.error_m", "downlinks.noise_ns", "downlinks.multipath_ns", "downlinks.ionosphere_ns"]
    sizes += ["downlinks.troposphere_removed", "crosslinks.hardware_bias_ns"]
    inherited = [key for key in sizes if attrgetter(key)(given) == attrgetter(key)(iridium)]
    assert given.constellation.is_iridium or not inherited
