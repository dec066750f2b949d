"""The function, the pytest decorator and the command, with good and bad input."""

import re
import shlex
import subprocess
import sys

import pytest

from igps_sim import InputError
from igps_sim.testing import check_filter, parametrize_with_checks
from igps_sim.testing.checks import CHECKS
from tests.helpers import ROOT, scenario, simulate_command

RAISES = """\
class Raises:
    def __init__(self, message="no good"):
        self.message = message

    def estimate(self, observations):
        raise RuntimeError(self.message)
"""
TINY = "{duration_hours: 0.2, step_s: 60, stations: 0, constellation: {pattern: star, planes: 1, slots: 2}"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "raises.py").write_text(RAISES)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_filter_that_raises_is_reported_by_every_check_with_its_line(folder):
    results = check_filter("raises.py:Raises")
    assert [each.name for each in results] == list(CHECKS)
    for each in results:
        assert not each.passed
        assert "RuntimeError: no good (raises.py, line 6)" in each.detail


def test_a_failure_has_three_lines_even_if_the_filters_message_has_more(folder):
    (result,) = check_filter({"name": "raises.py:Raises", "options": {"message": "one\ntwo"}}, checks="causal")
    assert [line.split()[0] for line in result.detail.splitlines()] == ["Expected:", "Found:", "Scenario:"]


@pytest.mark.parametrize(
    ("filter", "options", "words"),
    [
        ("papre", {}, "Did you mean 'paper'"),
        (object(), {}, "an object with a method `estimate`"),
        (type("Mine", (), {"estimate": None}), {}, r"as in Mine\(\)"),
        ({"name": "paper", "options": {"gain": 1}}, {}, "option gain"),
        ("paper", {"checks": "casual"}, "Did you mean 'causal'"),
        ("paper", {"checks": []}, "empty"),
        ("paper", {"checks": 5}, "a list of names"),
        ("paper", {"checks": [["causal"]]}, "no check is called"),
        ("paper", {"scenario": "paper.yaml"}, "load_scenario"),
        ("paper", {"scenario": scenario({"study.trials": 2})}, "study"),
        ("paper", {"scenario": scenario({"settling_hours": 30})}, "nothing to score"),
    ],
)
def test_bad_arguments_are_refused(filter, options, words):
    with pytest.raises(InputError, match=words):
        check_filter(filter, **options)


def test_the_decorator_makes_a_test_of_each_check_and_expected_failures_are_strict():
    names, cases = parametrize_with_checks(["paper"], expected_failed_checks={"causal": "why"}).args
    assert names == ("estimator", "check")
    assert [case.id for case in cases] == [f"paper-{name}" for name in CHECKS]
    marks = {case.id: [mark.kwargs for mark in case.marks] for case in cases if case.marks}
    assert marks == {"paper-causal": [{"reason": "why", "strict": True, "raises": AssertionError}]}


@pytest.mark.parametrize(
    ("filters", "expected", "words"),
    [
        ("paper", None, "a list of filters"),
        ([], None, "empty"),
        (["paper"], {"casual": "why"}, "Did you mean 'causal'"),
        (["paper"], ["causal"], "a reason for each check"),
        (["paper"], {"causal": None}, "a reason for each check"),
    ],
)
def test_the_decorator_refuses_bad_arguments(filters, expected, words):
    with pytest.raises(InputError, match=words):
        parametrize_with_checks(filters, expected_failed_checks=expected)


def test_the_command_exits_1_and_says_how_to_reproduce_a_failure(folder):
    result = simulate_command("--check-filter", "raises.py:Raises")
    assert result.exit_code == 1
    assert re.findall(r"(\w+) +FAILED", result.stdout) == list(CHECKS)
    failure = re.search(r"valid_output\n  Expected: .*\n  Found: .*\n  Scenario: (.*)", result.stdout)
    (folder / "failure.yaml").write_text(failure[1], "utf-8")
    again = simulate_command(*shlex.split(result.stdout.rpartition("run: igps-sim")[2]))
    assert again.exit_code == 1
    assert failure[0] in again.stdout


@pytest.mark.parametrize("name", ["mine", "raises.py:Raises"])
def test_the_command_takes_a_filters_options_from_the_scenario(folder, name):
    listed = "{name: 'raises.py:Raises', label: mine, options: {message: from the file}}"
    (folder / "tiny.yaml").write_text(f"{TINY}, filters: [{listed}]}}")
    result = simulate_command("tiny.yaml", "--check-filter", name, "--seed", 7)
    assert "RuntimeError: from the file" in result.stdout
    assert "seed: 7" in result.stdout


def test_the_command_exits_0_if_no_check_fails(folder):
    (folder / "tiny.yaml").write_text(TINY + "}")
    result = simulate_command("tiny.yaml", "--check-filter", "paper", "--set", "clocks.initial_bias_ns=3000")
    assert result.exit_code == 0, result.stdout
    assert "5 passed, 0 failed, 5 skipped." in result.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["papre"], "Did you mean 'paper'"),
        ([""], "no filter is called"),
        (["missing.py:Mine"], "missing.py"),
        (["raises.py:Other"], "no class 'Other'"),
        (["paper", "--budget"], "--budget cannot be used with --check-filter"),
        (["paper", "--trial", 0], "--trial cannot be used with --check-filter"),
        (["paper", "--seed", 0], "give a scenario file too"),
    ],
)
def test_the_command_exits_2_for_bad_input(folder, words, message):
    result = simulate_command("--check-filter", *words)
    assert result.exit_code == 2
    assert message in result.stderr


def test_only_the_strategies_need_hypothesis_and_their_error_says_how_to_install_it():
    code = """
import sys
sys.modules["hypothesis"] = sys.modules["pytest"] = None
from igps_sim import *
from igps_sim.testing import *
import igps_sim.cli
print(check_filter.__name__)
from igps_sim.testing import strategies
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert result.stdout == "check_filter\n"
    assert "pip install hypothesis" in result.stderr.splitlines()[-1]


def test_every_check_is_documented():
    page = (ROOT / "docs/checks.md").read_text("utf-8")
    assert [name for name in CHECKS if f"| `{name}` |" not in page] == []
