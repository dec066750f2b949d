"""What a release promised still holds, or docs/upgrading.md says what has changed."""

import hashlib
import json
import re

import pandas as pd
import pytest

import igps_sim
from igps_sim import InputError, InputWarning
from tests.helpers import ROOT
from tests.public_defaults import public_defaults
from tests.study.test_study import use_this_process

RELEASES = sorted((ROOT / "tests/released").glob("*.json"))
STAR = {"duration_hours": 0.1, "constellation": {"pattern": "star", "planes": 8, "slots": 11}, "filters": "paper"}
FORMER_SV_80 = {"flicker_adev": 8e-12, "random_walk_adev_1000s": 8e-12, "mean_drift_per_day": 2e-9, "built_in": False}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_a_default_changes_only_with_notice(release):
    page = (ROOT / "docs/upgrading.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| `([^`]+)` \| `([^`]+)` \| `([^`]+)` \|", page)
    noticed = [(key, json.loads(then), json.loads(now)) for key, then, now in rows]
    today = public_defaults()
    changes = [
        (key.removeprefix("scenario."), then, today.get(key, "removed"))
        for key, then in json.loads(release.read_text("utf-8")).items()
        if today.get(key, "removed") != then
    ]
    assert [change for change in changes if change not in noticed] == []


def test_the_stored_releases_all_have_their_defaults_kept():
    assert len(RELEASES) == len(list((ROOT / "tests/stored").iterdir()))


def study(folder, trials, *overrides):
    values = STAR | {"study.trials": trials} | dict(overrides)
    igps_sim.run_study(igps_sim.load_scenario(None, values), folder, report=False)
    return pd.read_csv(folder / "trials.csv")


def test_a_first_release_study_of_another_system_goes_on_as_it_began(tmp_path, monkeypatch):
    ran = use_this_process(monkeypatch)
    spelt_out = ("clocks.overrides.80", FORMER_SV_80)
    whole = study(tmp_path / "whole", 2, spelt_out)
    study(tmp_path / "old", 1, spelt_out)
    with pytest.raises(InputError, match="different study"):  # today, that override is the user's own
        study(tmp_path / "old", 1)
    identity = json.loads((tmp_path / "old/study.json").read_text())
    del identity["begun_by_first_release"], identity["scenario"]["clocks"]["overrides"]["80"]["built_in"]
    (tmp_path / "old/study.json").write_text(json.dumps(identity))
    (tmp_path / "old/.igps-study").unlink()  # it would show the edit
    (tmp_path / "old/cases.csv").unlink()  # that release wrote none
    for name in ("study.json", "summary.json", "scenario.yaml", "trials.csv"):
        digest = hashlib.sha256((tmp_path / "old" / name).read_bytes()).hexdigest()
        with (tmp_path / "old/.igps-study").open("a") as journal:
            journal.write(f"{digest} {name}\n")
    ran.clear()
    for _ in range(2):
        with pytest.warns(InputWarning, match="0.1.0 began this study"):
            assert study(tmp_path / "old", 2).equals(whole)
    assert ran == [(0, 1)]
