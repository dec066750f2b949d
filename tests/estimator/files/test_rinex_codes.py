"""The codes under which estimates.clk lists satellites, judged by reading the file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from estimator import Estimates, InputWarning
from estimator.files.estimates_out import write_estimates
from estimator.files.output import open_output
from tests import synthetic
from tests.helpers import estimate_command


def written(folder, labels, system="G", earlier=None):
    """For each label, its file and code. Each clock is told by its value."""
    observations = replace(synthetic.observe(np.zeros((1, len(labels))), []), satellites=tuple(labels))
    estimates = Estimates(np.arange(len(labels))[None] * 1.0, np.ones((1, len(labels))))
    with open_output(folder, "estimates") as output:
        write_estimates(output, observations, estimates, system, earlier)
    found = {
        labels[round(float(line.split()[9]) * 1e9)]: (path.name, line.split()[1])
        for path in folder.glob("*.clk")
        for line in path.read_text().splitlines()
        if line.startswith("AS ")
    }
    assert len(set(found.values())) == len(labels)
    return found


def test_a_satellite_keeps_its_own_number(tmp_path):
    found = written(tmp_path, ["2", "31", "E11", "G05"])
    assert {label: code for label, (_, code) in found.items()} == {"2": "G02", "31": "G31", "E11": "E11", "G05": "G05"}
    assert re.match(r"3\.04 +C +M ", (tmp_path / "estimates.clk").read_text())


def test_other_labels_keep_their_codes_when_the_fleet_changes(tmp_path):
    first = written(tmp_path / "1", ["102", "150", "bravo", "delta"])
    second = written(tmp_path / "2", ["150", "alpha", "delta"])
    assert [second[label] for label in ("150", "delta")] == [first[label] for label in ("150", "delta")]


def test_newcomers_take_no_code_of_a_resumed_run(tmp_path):
    labels = [f"sat {n}" for n in range(200, 260)] + ["é, and a label so long that its comment needs two lines " * 2]
    first = written(tmp_path / "1", labels)
    second = written(tmp_path / "2", [f"new {n}" for n in range(200, 260)] + labels, earlier=tmp_path / "1")
    assert {label: second[label] for label in labels} == first


def test_a_newcomer_whose_own_code_is_in_use_goes_in_the_next_file(tmp_path):
    first = written(tmp_path / "1", ["unit 5"])
    with pytest.warns(InputWarning, match="already has the code G05"):
        second = written(tmp_path / "2", ["G05", "unit 5"], earlier=tmp_path / "1")
    assert second == first | {"G05": ("estimates_2.clk", "G05")}


def test_out_may_not_be_resume_under_another_spelling(tmp_path, monkeypatch):
    (tmp_path / "day").mkdir()
    (tmp_path / "other").symlink_to("day")
    monkeypatch.setattr(Path, "resolve", Path.absolute)  # as where case is ignored: resolving keeps the spelling
    result = estimate_command(tmp_path, "--out", tmp_path / "other", "--resume", tmp_path / "day")
    assert "would replace the estimates in that folder" in result.stderr
