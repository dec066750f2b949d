"""Studies: their arithmetic and storage, with trials run in this process."""

import json
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import igps_sim
from estimator.files.output import open_output
from igps_sim.report.labels import counted
from igps_sim.study import trial as trial_module
from igps_sim.study.plan import plan_study
from igps_sim.study.store import TrialStore
from igps_sim.study.trial import run_trial
from tests.helpers import PAPER, SMALL, allowing, scenario, sets, simulate_command

pytestmark = allowing("no calibrated station")

STUDY = SMALL | {"filters": "paper", "study.trials": 4, "study.sweep.downlinks.noise_ns": [600, 6000]}
ERROR = "signal_error_2sigma_ns"


@pytest.fixture(autouse=True)
def ran(monkeypatch):
    return use_this_process(monkeypatch)


def use_this_process(monkeypatch):
    """Stands in for Dask, finishing trials backwards. tests/study/test_cluster.py uses the real thing."""
    done = []

    def map_trials(client, plan, wanted):
        for case, trial in reversed(list(wanted)):
            done.append((case, trial))
            with warnings.catch_warnings():  # a worker silences them for good
                record = run_trial(plan, case, trial)
            yield case, trial, record

    monkeypatch.setattr(trial_module, "connect", lambda *_: nullcontext())
    monkeypatch.setattr(trial_module, "map_trials", map_trials)
    return done


def study(folder, *overrides, **options):
    summary = igps_sim.run_study(scenario(STUDY, *overrides), folder, report=False, **options)
    return summary, pd.read_csv(folder / "trials.csv", float_precision="round_trip")


def test_trials_are_ordered_paired_and_summarised_as_scipy_would(tmp_path):
    summary, table = study(tmp_path, {"filters": ["paper", "calibrating"], "requirement_ns": 300})
    assert list(table.columns[:5]) == ["case", "trial", "filter", "downlinks.noise_ns", ERROR]
    assert table[["case", "trial", "filter"]].values.tolist() == [
        [c, t, f] for c in (0, 1) for t in range(4) for f in ("paper", "calibrating")
    ]
    quiet, loud = (table[(table.case == case) & (table["filter"] == "calibrating")] for case in (0, 1))
    assert quiet.adjustments.tolist() == loud.adjustments.tolist()
    assert np.all(loud.downlink_residual_2sigma_ns.values > 2 * quiet.downlink_residual_2sigma_ns.values)
    result = summary["cases"][1]["filters"]["calibrating"]
    assert result["metrics"][ERROR]["interval"] == pytest.approx(
        stats.ttest_1samp(loud[ERROR], 0).confidence_interval()
    )
    assert result["paired_differences"][ERROR]["interval"] == pytest.approx(
        stats.ttest_rel(loud[ERROR].values, quiet[ERROR].values).confidence_interval()
    )
    assert result["probability_of_meeting_requirement"]["interval"] == pytest.approx(
        stats.binomtest(int(loud.meets_requirement.sum()), 4).proportion_ci()
    )


CHANGES = {
    "seed": 2,
    "step_s": 20,
    "start": "2012-06-01T03:00Z",
    "stations": 2,
    "settling_hours": 0.5,
    "ephemeris.error_m": 500,
    "constellation.inclination_deg": 80,
    "constellation.first_node_deg": 40,
    "constellation.lead_deg": 3,
    "clocks.flicker_adev": 1e-10,
    "clocks.frequency_offset": 1e-9,
    "clocks.adjustments.interval_hours": 0.3,
    "clocks.overrides.3.mean_drift_per_day": 1e-8,
    "ground.clock": "maser",
    "ground.bias_ns": 5,
    "ground.gps_wander_ns": 90,
    "stations.Rota.calibrated": True,
    "crosslinks.cross_plane": False,
    "crosslinks.cutoff_latitude_deg": 30,
    "crosslinks.uwp": True,
    "downlinks.phase": True,
    "downlinks.elevation_mask_deg": 20,
    "downlinks.troposphere_removed": 0,
    "faults.downlink_outliers.fraction": 0.1,
    "assumptions.pass_error_ns": 200,
    "filters.calibrating.options.block_s": 100,
}


def test_a_swept_key_really_changes_the_result(tmp_path):
    cases = {"base": None} | {key: {key: value} for key, value in CHANGES.items()}
    _, table = study(tmp_path, {"filters": "calibrating", "study.sweep": {}, "study.trials": 1, "study.cases": cases})
    assert table.case_name.tolist() == list(cases)
    assert table[ERROR].notna().all()
    assert table.case_name[table[ERROR].duplicated()].tolist() == []


def test_seeds_share_no_trial(tmp_path):
    first, second = (study(tmp_path / str(seed), {"seed": seed})[1] for seed in (1, 2))
    assert len({*first[ERROR], *second[ERROR]}) == 16


def test_draws_follow_their_distributions_in_every_case_alike():
    draw = {
        "ground.bias_ns": {"normal": [70, 10]},
        "ephemeris.error_m": {"uniform": [5, 45]},
        "clocks.flicker_adev": {"log_uniform": [1e-13, 1e-11]},
        "ground.clock": {"choice": ["maser", "caesium"]},
    }
    plan = plan_study(scenario(STUDY, {"study.trials": 1000, "study.draw": draw}))
    drawn = pd.DataFrame(plan.draws(trial) for trial in range(1000))
    for key, law in zip(draw, (stats.norm(70, 10), stats.uniform(5, 40), stats.loguniform(1e-13, 1e-11)), strict=False):
        assert stats.kstest(drawn[key], law.cdf).pvalue > 1e-3
    assert stats.binomtest(int((drawn["ground.clock"] == "maser").sum()), 1000).pvalue > 1e-3
    assert abs(drawn["ground.bias_ns"].corr(drawn["ephemeris.error_m"])) < 5 / np.sqrt(1000)
    assert (
        plan.trial_scenario(0, 7).ground.bias_ns
        == plan.trial_scenario(1, 7).ground.bias_ns
        == drawn["ground.bias_ns"][7]
    )


def test_any_trial_reruns_alone_and_the_report_keeps_text_as_text(tmp_path):
    extras = {
        "study.draw.ground.bias_ns": {"uniform": [0, 200]},
        "study.cases": '{"=1+1": {}, "<script>$^$": {stations: 2}}',
    }
    assert simulate_command(PAPER, "--out", tmp_path / "all", *sets(STUDY | extras)).exit_code == 0
    assert (
        simulate_command(tmp_path / "all/scenario.yaml", "--out", tmp_path / "one", "--case", 3, "--trial", 2).exit_code
        == 0
    )
    table = pd.read_csv(tmp_path / "all/trials.csv", float_precision="round_trip").set_index(["case", "trial"])
    assert json.loads((tmp_path / "one/summary.json").read_text())["filters"]["paper"][ERROR] == table[ERROR][3, 2]
    assert igps_sim.load_scenario(tmp_path / "one/scenario.yaml").ground.bias_ns == table["ground.bias_ns"][3, 2]
    assert (tmp_path / "one/report.html").exists()
    page = (tmp_path / "all/report.html").read_text("utf-8")
    assert all(
        text in page
        for text in ("against case", "against downlink noise", "against station bias", "Paired differences")
    )
    assert "<script" not in page
    assert table.case_name[0, 0] == "'=1+1"
    assert simulate_command(PAPER, "--out", tmp_path / "all", "--overwrite").exit_code == 2  # a single run


def test_raising_trials_adds_only_the_new_ones_and_lowering_loses_none(tmp_path, ran):
    fewer = study(tmp_path, {"study.trials": 3})[1]
    ran.clear()
    more = study(tmp_path)[1]
    assert sorted(ran) == [(0, 3), (1, 3)]
    assert study(tmp_path, {"study.trials": 3})[1].equals(fewer)
    assert study(tmp_path)[1].equals(more)
    assert len(ran) == 2


def test_after_a_full_disk_the_same_command_gives_the_same_table(tmp_path, monkeypatch, ran):
    def put(self, *trial):
        if len(ran) == 4:
            raise OSError(28, "No space left on device")
        real(self, *trial)

    real, command = TrialStore.put, (PAPER, "--no-report", *sets(STUDY), "--out")
    monkeypatch.setattr(TrialStore, "put", put)
    result = simulate_command(*command, tmp_path / "a")
    assert (result.exit_code, "No space left" in result.stderr) == (1, True)
    (tmp_path / "a/trials/1/3.json").write_text('{"study": "cut sh')
    assert "run again" in simulate_command(*command, tmp_path / "a").stderr
    assert len(ran) == 4 + 5 + 1
    simulate_command(*command, tmp_path / "b")
    assert (tmp_path / "a/trials.csv").read_bytes() == (tmp_path / "b/trials.csv").read_bytes()


def test_another_study_or_a_folder_in_use_is_refused(tmp_path, ran):
    study(tmp_path)
    (tmp_path / "trials/0/notes.json").write_text("{}")
    with pytest.raises(igps_sim.InputError, match=r"different study \(it differs in ground.bias_ns\)"):
        study(tmp_path, {"ground.bias_ns": 1})
    with open_output(tmp_path, "study"), pytest.raises(igps_sim.InputError, match="in use"):
        study(tmp_path, overwrite=True)
    study(tmp_path, {"ground.bias_ns": 1, "study.trials": 1}, overwrite=True)
    assert sorted(path.name for path in (tmp_path / "trials/0").iterdir()) == ["0.json", "notes.json"]


FLAKY = """
from estimator import estimate
class Flaky:
    def estimate(self, observations):
        if observations.crosslinks.offset_ns[0, 0] > 0:
            raise SystemExit("=out of luck")
        return estimate(observations, "paper")
"""


def test_a_failed_trial_is_recorded_and_an_edited_filter_is_another_study(tmp_path):
    (tmp_path / "f.py").write_text(FLAKY)
    given = scenario(STUDY, {"filters": f"{tmp_path}/f.py:Flaky", "study.trials": 8})
    summary = igps_sim.run_study(given, tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/trials.csv")
    assert 0 < summary["failed_trials"] == table.error.notna().sum() == table[ERROR].isna().sum() < 16
    assert f"{counted(summary['failed_trials'], 'trial')} FAILED" in (tmp_path / "out/report.html").read_text("utf-8")
    (tmp_path / "f.py").write_text(FLAKY.replace("> 0", "< 0"))
    with pytest.raises(igps_sim.InputError, match=r"different study.*content of a file"):
        igps_sim.run_study(given, tmp_path / "out")


def test_one_filters_fault_does_not_count_against_another(tmp_path):
    (tmp_path / "f.py").write_text(FLAKY)
    summary, table = study(tmp_path / "both", {"filters": [f"{tmp_path}/f.py:Flaky", "paper"], "study.trials": 8})
    alone, _ = study(tmp_path / "alone", {"study.trials": 8})
    assert [case["filters"]["paper"] for case in summary["cases"]] == [
        case["filters"]["paper"] for case in alone["cases"]
    ]
    failed = table.dropna(subset="error")
    assert len(failed) == summary["failed_trials"] > 0
    assert set(failed["filter"]) == {"Flaky"}
    assert set(failed.error) == {"filter Flaky: SystemExit: =out of luck (f.py, line 6)"}


@allowing("has no effect", "have no effect")
def test_a_key_that_changes_nothing_or_is_hidden_is_pointed_out(tmp_path):
    with pytest.warns(igps_sim.InputWarning, match="cases 0 and 2 give identical results"):
        study(
            tmp_path,
            {
                "study.trials": 1,
                "study.sweep": {},
                "study.sweep.crosslinks.uwp_noise_ns": [1, 2],
                "study.sweep.seed": [1, 2],
            },
        )
    result = simulate_command(tmp_path / "scenario.yaml", "--out", tmp_path, "--set", "crosslinks.uwp_noise_ns=3")
    assert (result.exit_code, "the study varies this key" in result.stderr) == (2, True)
