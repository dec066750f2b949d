"""The protection level, its scores and the risk per hour, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import estimator
import igps_sim
from estimator import Estimates, InputError
from estimator.assumptions import IntegrityAssumptions, IntegrityTarget
from estimator.filters.calibrating.protection import Hypothesis, Threat, allocate_risk, mixture_level_ns, sigmas_for
from igps_sim.report.run.stanford import region_counts
from igps_sim.scenario.faults import Integrity
from igps_sim.scoring.integrity import Protected, protected_error
from igps_sim.study.risk import injections, risk_summary
from igps_sim.users.timing import Service
from tests.helpers import NO_ERRORS, PAPER, SMALL, allowing, run, scenario, sets, simulate_command, world
from tests.simulation.test_anomalies import TWO_RINGS
from tests.study.test_study import use_this_process

# --- The level.


def test_level_of_a_mixture_is_far_above_a_multiple_of_its_sigma():
    mixture = [Hypothesis(0.999, 0.0, 10.0**2), Hypothesis(0.001, 100.0, 20.0**2)]
    assert mixture_level_ns(mixture, 1e-5) == pytest.approx(100.0 + 20.0 * stats.norm.isf(0.01), abs=1e-3)
    assert sigmas_for(1e-5, 10.0) == pytest.approx(5.55, abs=0.005)


@pytest.mark.parametrize("probability", [0.3, 1e-4, 1e-12])
def test_level_solves_the_mixture_equation(probability):
    draw = np.random.default_rng(1)
    weights, means_ns, sigmas_ns = 10.0 ** draw.uniform([[[-14]], [[-2]], [[-1]]], [[[0]], [[4]], [[3]]], (3, 5, 40))
    weights[0] = 1.0
    means_ns *= draw.choice([-1, 1], means_ns.shape)

    def excess(level_ns, k):
        tails = stats.norm.sf(level_ns, [means_ns[:, k], -means_ns[:, k]], sigmas_ns[:, k])
        return np.sum(weights[:, k] * tails) - probability

    expected_ns = [optimize.brentq(excess, 0.0, 1e6, (k,)) for k in range(40)]
    found_ns = mixture_level_ns(map(Hypothesis, weights, means_ns, sigmas_ns**2), probability)
    assert found_ns == pytest.approx(expected_ns, rel=1e-6)


def test_unseen_step_enters_the_level_once_it_is_likelier_than_the_risk():
    threat, gap = Threat(1e-6, 1000.0, 1000.0, 0.0, 0.0, 0.0), np.array([1.0, 6.0, 101.0])
    found_ns = mixture_level_ns([Hypothesis(1.0, 0.0, 100.0), threat.unseen(100.0, gap, 1)], 1e-5)
    # After 6 epochs the step has used half of the risk. After 101 it is ten times as likely as the risk.
    expected_ns = [10.0 * stats.norm.isf(5e-6), 10.0 * stats.norm.isf(2.5e-6), 1000.0 + 10.0 * stats.norm.isf(0.1)]
    assert found_ns == pytest.approx(expected_ns)


def test_rare_faults_are_charged_to_the_risk_and_common_ones_are_covered():
    faults = [{"part": part, "per_hour": 1e-6, "step_ns": 1000} for part in ("station", "transmitter", "link")]
    covered, left = allocate_risk(IntegrityTarget(faults=faults), {"station": 4, "link": 100})
    assert [(mode.part, per_hour) for mode, per_hour in covered] == [("link", pytest.approx(1e-4))]
    assert left == pytest.approx(1e-5 - 1e-6 - 4e-6)


def with_level(observations, filter="calibrating", **target):
    assumptions = observations.assumptions.model_copy(update={"integrity": IntegrityAssumptions(**target)})
    return estimator.estimate(replace(observations, assumptions=assumptions), filter)


def test_asking_for_a_level_leaves_the_estimates_as_they_were():
    _, observations, truth = world(TWO_RINGS)
    plain, protected = estimator.estimate(observations), with_level(observations)
    assert plain.protection_ns is None
    np.testing.assert_array_equal(protected.bias_ns, plain.bias_ns)
    np.testing.assert_array_equal(protected.sigma_ns, plain.sigma_ns)
    ratio = (protected.protection_ns / protected.sigma_ns)[30:] / sigmas_for(1e-5, 30.0)
    assert 1.0 <= np.median(ratio) < 1.2
    assert np.all((np.abs(protected.bias_ns - truth.signal_ns) < protected.protection_ns)[protected.usable])


def test_level_covers_a_transmitter_that_fails_between_passes():
    _, observations, _ = world(TWO_RINGS)
    last_heard_s = [
        observations.downlinks.time_s[observations.downlinks.satellite == k].max(initial=0) for k in range(16)
    ]
    silent = int(np.argmin(last_heard_s))
    fault = {"part": "transmitter", "step_ns": 3000}
    anomaly = fault | {"sv": observations.satellites[silent], "start_hours": 0.8}
    _, observations, truth = world(TWO_RINGS, {"faults.anomalies": [anomaly]})
    for per_hour, is_covered in ((1e-3, True), (1e-7, False)):
        found = with_level(observations, faults=[fault | {"per_hour": per_hour}])
        error_ns = np.abs(found.bias_ns - truth.signal_ns)[-1, silent]
        assert error_ns > 2500 and found.usable[-1, silent]
        assert (error_ns < found.protection_ns[-1, silent]) == is_covered


def test_level_covers_an_adjustment_that_no_link_can_see():
    _, observations, truth = world(
        TWO_RINGS, {"crosslinks.enabled": False, "duration_hours": 2.5, "clocks.adjustments.interval_hours": 4}
    )
    found = with_level(observations, risk_per_hour=1e-3, adjustment_residual_ns=100, adjustment_threshold_ns=5000)
    error_ns = np.abs(found.bias_ns - truth.signal_ns) * found.usable
    assert np.any(error_ns > sigmas_for(1e-3, 30.0) * found.sigma_ns)
    assert np.all(error_ns < found.protection_ns)


# --- The scores.


def protected(error_ns, level_ns, usable=True, **target):
    error_ns, level_ns, usable = (each[:, None] for each in np.broadcast_arrays(error_ns, level_ns, usable))
    return Protected(error_ns, level_ns, usable, 0, 0, 10.0, Integrity(alert_limit_ns=100, **target))


@pytest.mark.parametrize(
    ("found", "misleading", "hazardous", "availability", "time_to_warn_s"),
    [
        (protected([0, 200, 0, 0], 50), 0, 0, 1.0, 10),  # within the time to alert
        (protected([0, 200, 0, 0], 50, time_to_alert_s=9), 1, 1, 1.0, 10),
        (protected([60, -60, 0, 60, 200, 200], 50), 2, 1, 1.0, 20),
        (protected([0, 200, 200, 200], 50, [True, True, False, False]), 0, 0, 0.5, 10),  # a flag is a warning
        (protected([200, 200, 200, 200], [50, 50, 50, 300]), 1, 1, 0.75, 30),  # so is a level above the limit
        (protected([200, 200, 200, 200], 150), 1, 0, 0.0, 0),
    ],
)
def test_events_follow_their_definitions(found, misleading, hazardous, availability, time_to_warn_s):
    scores = found.scores()
    names = ("misleading_events", "hazardous_events", "availability", "time_to_warn_s")
    assert [scores[name] for name in names] == [misleading, hazardous, availability, time_to_warn_s]


def test_each_sample_is_in_one_region_of_the_stanford_diagram():
    error_ns, level_ns = np.array([(10, 20), (10, 200), (150, 200), (30, 20), (300, 200), (110, 20), (110, 20)]).T
    found = protected(error_ns, level_ns, np.arange(7) < 6)
    assert region_counts(found) == {"nominal": 1, "unavailable": 2, "misleading": 2, "hazardous": 1}


@pytest.mark.parametrize("announced", [False, True])
def test_level_of_a_broadcast_covers_adjustments_unless_they_are_announced(announced):
    keys = {"requirement_on": "broadcast", "integrity": {}, "users.adjustments_announced": announced}
    found = run(TWO_RINGS, keys, {"duration_hours": 3, "clocks.adjustments.interval_hours": 2})
    metrics = found.metrics["calibrating"]
    assert (metrics.max_broadcast_error_ns > 1000) != announced
    assert metrics.misleading_events == 0
    assert (metrics.availability > 0.95) == announced
    ax = found.figure("stanford").axes[0]
    assert ax.get_xlabel() == "Broadcast error (ns)" and "misleading events: 0" in ax.texts[0].get_text()


def judged_with(keys, estimates_of):
    """The judged error and its level, for estimates that are made from the true signal times."""
    _, observations, truth = world(*keys)
    estimates = estimates_of(truth.signal_ns)
    return protected_error(scenario(*keys), observations, truth, estimates, True, Service()), truth


@pytest.mark.parametrize(("interval_s", "is_covered"), [(30, False), (480, True)])
def test_level_of_a_young_correction_covers_a_step_only_if_late_detection_can_make_it_an_event(interval_s, is_covered):
    """The correction's age equals the time to alert, so any delay in measuring the clock is too much."""
    fault = {"part": "clock", "per_hour": 1e-2, "step_ns": 1000}
    keys = {"requirement_on": "broadcast", "integrity": {"time_to_alert_s": 60, "faults": [fault]}}
    keys |= {"users.correction_age_s": 60, "crosslinks.interval_s": interval_s}
    found, _ = judged_with((PERFECT, keys), lambda true_ns: Estimates(true_ns, np.ones(true_ns.shape)))
    assert (np.median(found.level_ns) > 1000) == is_covered


def test_level_of_a_broadcast_covers_the_execution_error_of_an_announced_adjustment():
    adjustments = {"interval_hours": 0.5, "told": True, "execution_error_ns": 300}
    keys = {"requirement_on": "broadcast", "users.adjustments_announced": True, "clocks.adjustments": adjustments}
    found = run(TWO_RINGS, keys, {"integrity": {}}).metrics["calibrating"]
    assert found.max_broadcast_error_ns > 500 and found.misleading_events == 0


def test_logged_and_announced_adjustments_leave_the_level_of_a_broadcast_nearly_as_it_is_without_them():
    keys = {"requirement_on": "broadcast", "users.adjustments_announced": True, "clocks.frequency_offset": 1e-8}
    told, alone = (
        run(TWO_RINGS, keys, {"integrity": {}, "clocks.adjustments": each}).metrics["calibrating"]
        for each in ({"interval_hours": 0.5, "told": True}, {"enabled": False})
    )
    assert told.median_protection_ns == pytest.approx(alone.median_protection_ns, rel=0.05)


def test_level_of_a_broadcast_grows_by_the_steering_commands_that_overtake_it():
    """These clocks have no noise, so the commands are the whole error of an exact estimate that has aged."""
    keys = {"requirement_on": "broadcast", "users.correction_age_s": 300, "settling_hours": 0}
    keys |= {"clocks.initial_bias_ns": 1000, "clocks.steering": {"interval_s": 60}}

    def exact(true_ns):
        rate_ns_per_s = np.diff(true_ns, axis=0, append=true_ns[-1:]) / 30.0
        return Estimates(true_ns, np.ones(true_ns.shape), rate_ns_per_s=rate_ns_per_s)

    with pytest.warns(estimator.InputWarning, match="loop needs"):
        found, _ = judged_with((PERFECT, keys, {"filters": "calibrating"}), exact)
    assert np.abs(found.error_ns).max() > 100
    assert found.level_ns - np.abs(found.error_ns) == pytest.approx(sigmas_for(1e-5, 30.0), abs=0.01)


def test_level_of_a_steered_clock_is_its_estimated_offset_plus_the_level_of_that_estimate():
    keys = PERFECT, {"requirement_on": "steered", "clocks.steering": {"interval_s": 60}}
    _, observations, truth = world(*keys)
    ones = np.ones(truth.signal_ns.shape)
    # Another filter's loop would hold these clocks at 40 ns, and that filter overestimates every clock by 3 ns.
    estimates = Estimates(truth.signal_ns + 3.0, ones, protection_ns=7.0 * ones)
    found = protected_error(scenario(*keys), observations, truth, estimates, True, Service(steered_ns=40.0 * ones))
    assert found.error_ns == pytest.approx(40.0) and found.level_ns == pytest.approx(43.0 + 7.0)


@pytest.mark.parametrize("judged", ["between_satellites", "user_time"])
def test_a_fault_is_scored_on_the_judged_error(judged):
    """A step of every transmitter passes whole into a user's time, and cancels between satellites."""
    anomaly = {"part": "transmitter", "start_hours": 0.6, "step_ns": 2000}
    keys = {"requirement_on": judged, "integrity": {}, "users.receivers": ["Boulder"], "faults.anomalies": [anomaly]}
    metrics = run(PERFECT, keys, {"constellation": {}, "step_s": 60}).metrics["Zero"]
    assert metrics.hazardous_events == (judged == "user_time")


# --- The risk per hour.


class Zero:
    """It is exact for perfect clocks, and notices no fault. Its level is 10 ns × `sigmas_for`."""

    def estimate(self, observations):
        zeros = np.zeros((len(observations.time_s), len(observations.satellites)))
        return Estimates(zeros, zeros + 10.0)


STILL = (
    "white_adev_1s",
    "flicker_adev",
    "random_walk_adev_1000s",
    "drift_per_day",
    "frequency_offset",
    "initial_bias_ns",
)
PERFECT = {
    **{key: value for key, value in TWO_RINGS.items() if key != "onboard_gnss.share"},
    **NO_ERRORS,
    "clocks": dict.fromkeys(STILL, 0) | {"relativity": False, "adjustments": {"enabled": False}, "overrides": {}},
    "filters": [Zero()],
}
FAULTS = [
    {"part": "transmitter", "per_hour": 1e-5, "step_ns": [10, 1000]},
    {"part": "clock", "per_hour": 2e-6, "step_ns": 200, "together": True},
    {"part": "station", "per_hour": 1e-4, "step_ns": 1000},
]


def test_risk_is_the_sum_of_the_rates_of_the_faults_that_mislead(tmp_path, monkeypatch):
    use_this_process(monkeypatch)
    keys = {"integrity": {"faults": FAULTS, "sizes_tried": 3, "risk_per_hour": 1e-3}, "study.trials": 3}
    summary = igps_sim.run_study(scenario(PERFECT, keys), tmp_path, report=False)
    risk = summary["cases"][0]["filters"]["Zero"]["integrity"]
    transmitter, clocks, station = risk["by_fault"]
    assert [each["risk_per_hour"] for each in risk["by_fault"]] == pytest.approx([1e-5, 2e-6, 0.0])
    assert [risk["risk_per_hour"], risk["hazardous_per_hour"], risk["availability"]] == pytest.approx([1.2e-5, 1e-5, 1])
    assert [each["trials_with_event"] for each in transmitter["by_size"]] == [0, 3, 3]
    assert transmitter["worst_step_ns"] == 1000 and clocks["upper_limit"] == pytest.approx(2e-6)
    assert station["upper_limit"] == pytest.approx(4 * 1e-4 * (1.0 - 0.05 ** (1 / 3)))  # no event in three trials
    parts = [each["upper_limit"] for each in (risk["fault_free"], *risk["by_fault"])]
    assert risk["upper_limit"] == pytest.approx(sum(parts))
    assert risk["floor"]["part"] == "transmitter" and not risk["supports_target"]


@allowing("no broadcast error to score")
def test_fault_is_injected_into_steered_clocks_however_old_a_correction_would_be(tmp_path, monkeypatch):
    use_this_process(monkeypatch)
    keys = {"requirement_on": "steered", "clocks.steering": {"interval_s": 60}, "users.correction_age_s": 7200}
    keys |= {"integrity.faults": [{"part": "transmitter", "per_hour": 1e-5, "step_ns": 1000}], "study.trials": 1}
    summary = igps_sim.run_study(scenario(PERFECT, keys), tmp_path, report=False)
    assert summary["cases"][0]["filters"]["Zero"]["integrity"]["risk_per_hour"] == pytest.approx(1e-5)


@pytest.mark.parametrize(
    ("keys", "fault", "unobserved"),
    [
        ({}, {"part": "clock"}, [False]),
        ({"crosslinks.enabled": False}, {"part": "clock"}, [True]),
        ({}, {"part": "clock", "together": True}, [False]),
        ({"onboard_gnss.share": 0}, {"part": "clock", "together": True}, [True]),
        ({}, {"part": "station", "together": True}, [False]),
        ({"stations": []}, {"part": "receiver", "together": True}, [True]),
        ({"stations": []}, {"part": "station", "together": True}, []),
        ({"stations": 1, "onboard_gnss.share": 0}, {"part": "station"}, [True]),
    ],
)
@allowing("the system has no station")
def test_fault_is_unobserved_only_if_no_measurement_could_show_it(keys, fault, unobserved):
    keys = TWO_RINGS, keys, {"integrity.faults": [fault | {"per_hour": 1e-5, "step_ns": 100}]}
    assert [each.unobserved for each in injections(scenario(*keys), world(*keys)[1], 30)] == unobserved


def test_link_receiver_and_clock_faults_are_weighted_by_their_number_and_caught_by_the_filter(tmp_path, monkeypatch):
    use_this_process(monkeypatch)
    faults = [{"part": part, "per_hour": 1e-9, "step_ns": 5000} for part in ("link", "receiver", "clock")]
    keys = {"integrity.faults": faults, "clocks.adjustments.enabled": False, "study.trials": 1}
    summary = igps_sim.run_study(scenario(TWO_RINGS, keys), tmp_path, report=False)
    by_fault = summary["cases"][0]["filters"]["calibrating"]["integrity"]["by_fault"]
    assert [each["risk_per_hour"] for each in by_fault] == [0.0] * 3
    # No event in one trial bounds the probability by 0.95. A clock's fault reaches only its own satellite.
    links = len(world(TWO_RINGS)[1].crosslinks.satellite_a)
    assert [each["upper_limit"] / 0.95e-9 for each in by_fault] == pytest.approx([links, 4, 1])


@pytest.mark.parametrize(("common_square", "independent"), [(0.1, 10), (1.0, 1)])
def test_fault_free_limit_is_poissons_for_the_independent_hours(common_square, independent):
    record = {"satellites": 10, "hours": 20.0, "misleading": 0, "hazardous": 0, "availability": 0.5}
    record |= {"square": 1.0, "common_square": common_square, "injections": []}
    risk = risk_summary([record] * 5, Integrity(risk_per_hour=1e-4))
    assert risk["upper_limit"] == pytest.approx(-np.log(0.05) / (5 * 20.0 * independent))
    assert risk["trials_needed"] == np.ceil(-np.log(0.05) / (1e-4 * 20.0 * independent))
    assert risk_summary([record] * 5, Integrity(risk_per_hour=0.1))["supports_target"]
    assert not risk_summary([record] * 5 + [None], Integrity(risk_per_hour=0.1))["supports_target"]


def trial_record(satellites, hours, common_square, system_per_hour, of_transmitter, misled_by_size):
    """A trial with no fault-free event, and one fault that misleads this many satellites at each of its sizes."""
    free = {"satellites": satellites, "hours": hours, "misleading": 0, "hazardous": 0, "availability": 1.0}
    fault = {"fault": 0, "anomaly": {}, "system_per_hour": system_per_hour, "satellites": satellites, "hazardous": 0}
    fault |= {"local": of_transmitter, "unobserved": of_transmitter, "error_over_level": 1.0, "time_to_warn_s": 0.0}
    injections = [fault | {"size": size, "misleading": count} for size, count in enumerate(misled_by_size)]
    return free | {"square": 1.0, "common_square": common_square, "injections": injections}


def test_trials_needed_allow_for_a_fault_that_misleads_now_and_then():
    """The fault misleads in 7 of 8 trials, and the limit of that proportion must come down to 0.9."""
    target = Integrity(risk_per_hour=0.9e-5, faults=[{"part": "transmitter", "per_hour": 1e-5, "step_ns": 100}])
    records = [trial_record(1, 1e12, 1.0, 1e-5, True, [int(trial > 0)]) for trial in range(8)]
    needed = risk_summary(records, target)["trials_needed"]
    limits = [stats.beta.ppf(0.95, 7 / 8 * count + 1, count / 8) for count in (needed - 1, needed)]
    assert limits[0] > 0.9 > limits[1]


def test_no_number_of_trials_supports_a_target_below_the_measured_risk():
    """For 10¹⁷ trials the beta quantile is NaN, which must not let a harmless size stand for the worst."""
    target = Integrity(risk_per_hour=1e-3, faults=[{"part": "receiver", "per_hour": 1e-2, "step_ns": 100}])
    records = [trial_record(16, 2.0, 0.1, 2e-2, False, [0, count]) for count in (1, 1, 0, 2, 1, 2)]
    risk = risk_summary(records, target)
    assert risk["risk_per_hour"] == pytest.approx(2e-2 * 7 / 96) and risk["trials_needed"] is None


def test_study_states_its_risk_and_names_the_floor(tmp_path, monkeypatch):
    use_this_process(monkeypatch)
    fault = "[{part: transmitter, per_hour: 1e-6, step_ns: 1000}]"
    keys = SMALL | {"step_s": 60, "filters": "calibrating", "integrity.faults": fault, "study.trials": 1}
    result = simulate_command(PAPER, "--out", tmp_path, *sets(keys))
    for words in ("The trials cannot support the target", "transmitter cannot be observed between passes"):
        assert words in result.stdout and words in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "figures" / "risk.png").exists()


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({"faults": [{"part": "receiver", "per_hour": 1e-5, "step_ns": 9}]}, "faults.0: the system has no receiver"),
        ({"time_to_alert_s": 1800}, "the run may end before an error has lasted long enough"),
    ],
)
def test_a_target_that_could_show_no_risk_is_warned_of(target, words):
    with pytest.warns(estimator.InputWarning, match=words):
        world(PERFECT, {"integrity": target})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"integrity.faults": [{"part": "link", "per_hour": 1e-5}]}, "give step_ns"),
        ({"integrity.faults": [{"part": "link", "per_hour": 1e-5, "step_ns": [9, 1]}]}, "give a range as"),
        ({"assumptions.integrity": {}}, "a section of its own"),
    ],
)
def test_a_bad_target_is_refused_with_its_cause(keys, words):
    with pytest.raises(InputError, match=words):
        scenario(keys)
