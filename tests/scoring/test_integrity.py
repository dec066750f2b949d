"""Scores, files and pages for made-up alerts, whose right scores are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import igps_sim
from benchmarks.drawn import MOST_SATELLITES, draw_system
from estimator import Alert, Estimates, Step
from igps_sim.preflight import check_scenario
from igps_sim.report.bound_pages import _disagrees, run_distances
from igps_sim.report.labels import plain_text
from igps_sim.report.run import findings
from igps_sim.report.run.findings import ensemble_wander_ns_per_hour, run_text, table_rows, waits_s
from igps_sim.report.study_tables import integrity_rows
from igps_sim.report.system import scenario_lines
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import FilterChoice
from igps_sim.scoring.metrics import score
from tests.helpers import run, scenario, world
from tests.simulation.test_anomalies import TWO_RINGS
from tests.study.test_study import use_this_process

FREE = TWO_RINGS | {"clocks.adjustments.enabled": False}
HALFWAY = {"start_hours": 0.5, "step_ns": 100}  # epoch 60 of 120
TRANSMITTER = {"part": "transmitter", "sv": 3, **HALFWAY}


def scored(anomalies, overrides=None, **changes):
    keys = (FREE, {"faults.anomalies": anomalies}, overrides or {})
    geometry, observations, truth = world(*keys)
    error_ns = changes.pop("error_ns", 0.0)
    estimates = Estimates(truth.signal_ns + error_ns, np.full_like(truth.signal_ns, 5.0), **changes)
    return score(scenario(*keys), geometry.users, observations, truth, estimates)


def alert(epoch, part="transmitter", name="3", certain=True):
    return Alert(epoch, part, name, 100.0, certain=certain)


@pytest.mark.parametrize(
    ("anomalies", "alerts", "time_s", "false"),
    [
        ([], [alert(70)], None, 1),
        ([TRANSMITTER], [], None, 0),
        ([TRANSMITTER], [alert(59), alert(64), alert(90)], 120, 1),
        ([TRANSMITTER], [alert(62, name="4"), alert(62, "clock"), alert(63, name="all")], None, 3),
        ([TRANSMITTER], [alert(61, "station", "Rota", False), alert(61, certain=False)], 30, 0),
        ([TRANSMITTER], [alert(61, "station", "Rota", False), alert(61, name="4", certain=False)], None, 1),
        ([TRANSMITTER | {"duration_hours": 0.1}], [alert(61), alert(80, certain=False), alert(81), alert(99)], 30, 1),
        ([TRANSMITTER, {"part": "receiver", **HALFWAY}], [alert(61), alert(70, "receiver", "all")], 300, 0),
        ([TRANSMITTER, {"part": "receiver", **HALFWAY}], [alert(61)], None, 0),
        ([{"part": "station", **HALFWAY}], [alert(62, "station", "Rota")], 60, 0),
        (
            [{"part": "link", "sv_a": 1, "sv_b": 2, **HALFWAY}],
            [alert(60, "link", "2-1"), alert(61, "link", "2-3")],
            0,
            1,
        ),
    ],
)
def test_an_alert_is_true_if_it_names_a_part_that_has_failed(anomalies, alerts, time_s, false):
    metrics = scored(anomalies, alerts=alerts)
    assert (metrics.time_to_alert_s, metrics.false_alerts) == (time_s, false)
    assert metrics.anomalies_missed == (int(time_s is None) if anomalies else None)


def test_a_reported_step_is_the_alert_of_a_clocks_anomaly():
    clock = {"part": "clock", "sv": 3, "duration_hours": 0.25, **HALFWAY}
    start_and_end = [Step(61, 2, 100.0), Step(90, 2, -100.0)]
    metrics = scored([clock], steps=start_and_end)
    assert (metrics.time_to_alert_s, metrics.false_resets) == (30, 0)
    assert scored([clock], steps=[*start_and_end, Step(91, 2, -100.0), Step(92, 3, 100.0)]).false_resets == 2
    assert scored([clock], steps=[Step(80, 2, 10.0)]).time_to_alert_s is None
    assert scored([clock | {"step_ns": 0, "ramp_ns_per_hour": 60}], steps=[Step(80, 2, 10.0)]).time_to_alert_s == 600
    assert scored([TRANSMITTER], steps=start_and_end).time_to_alert_s is None


def test_an_adjustment_is_no_alert():
    steered = {"clocks.adjustments": {"enabled": True, "interval_hours": 0.2}}
    true = world(FREE, steered)[2].adjustments
    steps = [Step(*each) for each in zip(true.epoch, true.satellite, true.size_ns, strict=True)]
    metrics = scored([{"part": "clock", "start_hours": 0.5, "ramp_ns_per_hour": 9}], steered, steps=steps)
    assert (metrics.anomalies_missed, metrics.false_resets) == (1, 0)


def test_only_errors_of_usable_satellites_pass_unflagged():
    error_ns = np.zeros((121, 16))
    error_ns[[10, 70, 80], [0, 2, 2]] = [300.0, -40.0, 900.0]
    usable = np.ones((121, 16), bool)
    usable[71:84, 2] = False
    metrics = scored([TRANSMITTER], error_ns=error_ns, usable=usable)
    assert metrics.largest_unflagged_error_ns == pytest.approx(40)
    assert metrics.largest_usable_error_sigmas == pytest.approx(60)
    assert metrics.largest_error_sigmas == pytest.approx(180)
    assert metrics.usable_share == pytest.approx(1 - 13 / (91 * 16))
    during_settling = scored([TRANSMITTER | {"start_hours": 0.05}], error_ns=error_ns, usable=usable)
    assert during_settling.largest_unflagged_error_ns == pytest.approx(300)
    assert scored([], usable=np.zeros_like(usable)).largest_unflagged_error_ns is None


def test_a_clock_that_steps_after_its_last_sample_is_not_measured_at_that_epoch():
    error_ns = np.zeros((121, 16))
    error_ns[60, 1] = 100.0
    tagged = {"crosslinks.between_epochs": True}
    for before_s, sigmas in ((1.0, 0.0), (29.0, 20.0)):
        clock = {"part": "clock", "sv": 2, "step_ns": 100, "start_hours": 0.5 - before_s / 3600}
        assert scored([clock], tagged, error_ns=error_ns).largest_usable_error_sigmas == pytest.approx(sigmas)


class Alarmed:
    """Names the transmitter at epoch 64, if the first on-board solution is above `above_ns`."""

    uses_onboard = True

    def __init__(self, above_ns=-np.inf):
        self.above_ns = above_ns

    def estimate(self, observations):
        zeros = np.zeros((len(observations.time_s), len(observations.satellites)))
        usable = zeros == 0
        usable[64:, 2] = False
        alerts = [Alert(20, "station", "<b>Rota</b>", -7.0, 2.5, False), alert(64)]
        raised = observations.onboard.offset_ns[0, 0] > self.above_ns
        return Estimates(zeros, zeros + 9, alerts=alerts if raised else [], usable=usable, group_sigma_ns=zeros + 2)


class Silent(Alarmed):
    def estimate(self, observations):
        return replace(super().estimate(observations), alerts=(), usable=None, group_sigma_ns=None)


@pytest.fixture(scope="module")
def failed():
    return run(FREE, {"faults.anomalies": [TRANSMITTER], "filters": [Alarmed(), Silent()]})


def test_alerts_and_flags_come_back_from_the_folder(failed, tmp_path):
    igps_sim.save(failed, tmp_path, report=False)
    saved = igps_sim.load(tmp_path)
    assert saved.metrics == failed.metrics
    for label, estimates in failed.estimates.items():
        assert saved.estimates[label].alerts == estimates.alerts
        np.testing.assert_array_equal(saved.estimates[label].usable, estimates.usable)
        np.testing.assert_array_equal(saved.estimates[label].group_sigma_ns, estimates.group_sigma_ns)


def test_the_report_tells_of_integrity_only_when_there_is_something_to_tell(failed):
    scores = findings.alert_scores(failed)
    assert findings.anomaly_rows(failed, scores)[1] == ["transmitter 3: 100 ns, from 0.5 h", "120", "never"]
    assert [row[-1] for row in findings.alert_rows(failed, scores)[1:]] == ["NO", "yes"]
    assert "The `Silent` filter NEVER identifies the anomaly" in plain_text(run_text().integrity(failed))
    assert ["Time to identify a fault (s)", "120", "never"] in table_rows(failed)
    assert failed.figure("stanford").axes
    assert scenario_lines(failed.scenario, failed._inputs, failed)["Faults"].startswith(
        "Anomaly of transmitter 3, from 0.5 to"
    )
    assert "SV 3" in failed.figure("error").axes[0].get_legend_handles_labels()[1]
    assert not findings.has_integrity_findings(run(FREE, {"filters": [Silent()]}))


def test_blind_spots_follow_from_the_design():
    np.testing.assert_array_equal(waits_s(np.array([[0, 0, 1, 0]], bool).T, 10).T, [[20, 10, 0, np.inf]])
    white = {"clocks": {"white_adev_1s": 6e-10, "flicker_adev": 0, "random_walk_adev_1000s": 0}}
    alone = run(FREE, white, {"stations": 0, "crosslinks.interval_s": 120, "filters": [Silent()]})
    # Each clock walks by 0.6 √3600 ns in an hour. The mean of 16 walks a quarter as far, and two hours differ by √2.
    assert ensemble_wander_ns_per_hour(alone) == pytest.approx(36 / 4 * np.sqrt(2))
    text = plain_text(run_text().blind_spots(alone))
    assert "transmitter fault is never detected" in text
    assert "spoofing of every receiver" in text
    assert "a satellite goes up to" in text


def test_a_study_gives_no_mean_time_to_alert_if_a_trial_has_none(tmp_path, monkeypatch):
    use_this_process(monkeypatch)
    filters = [{"name": Alarmed(), "label": "always"}, {"name": Alarmed(0.0), "label": "sometimes"}]
    keys = {"faults.anomalies": [TRANSMITTER], "filters": filters, "study.trials": 6}
    result = igps_sim.run_study(scenario(FREE, keys), tmp_path, workers=1, report=False)
    assert 0 < result.trials.anomalies_missed.sum() < 6
    times = {label: each["metrics"]["time_to_alert_s"]["mean"] for label, each in result["cases"][0]["filters"].items()}
    assert times == {"always": 120, "sometimes": None}
    never = result.trials.anomalies_missed.sum()
    assert integrity_rows(result, [])[2][2] == f"never in {never} of 6; others 120 ± 0"
    assert f"NEVER identified in {never} of 6 trials (the others take 120 s on average" in result._repr_html_()


def test_a_filter_far_from_the_bound_is_warned_of(failed):
    assert "times the bound" in plain_text(run_distances(failed).warnings)
    assert "leaves out anomalies" in plain_text(run_distances(failed).warnings)
    bound = SimpleNamespace(bound_2sigma_ns=10.0, left_out=())
    cases = [(25, 1, False), (25, 30, True), (2, 1, False), (6, 30, True), (9.3, 1000, False), (15, 1000, False)]
    for rms_ns, trials, warned in cases:
        assert _disagrees(FilterChoice(name="calibrating"), rms_ns, trials, bound) == warned


@pytest.mark.filterwarnings("error::estimator.support.errors.InputWarning")
@settings(max_examples=15)
@given(st.integers(min_value=0))
def test_a_drawn_system_is_a_valid_scenario_with_a_reference(seed):
    drawn = igps_sim.load_scenario(None, draw_system(seed))
    assert len(check_scenario(drawn, Inputs()).satellites) <= MOST_SATELLITES
    assert drawn.stations or drawn.onboard_gnss.share
    assert draw_system(seed) == draw_system(seed) != draw_system(seed + 1)
