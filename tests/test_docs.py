"""The docs' examples run, and their tables and links are current."""

import re
import runpy
import shlex
import shutil

import pytest

import igps_sim
from igps_sim.preflight import check_scenario
from igps_sim.scenario.fields import SITES
from igps_sim.scenario.inputs import Inputs
from igps_sim.study.plan import plan_study
from tests.helpers import ROOT, estimate_command, simulate_command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = {"igps_sim": simulate_command, "estimator": estimate_command}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(code, {})
        elif language == "yaml":
            (tmp_path / "example.yaml").write_text(code, "utf-8")
            scenario = igps_sim.load_scenario("example.yaml")
            assert plan_study(scenario) if scenario.study else check_scenario(scenario, Inputs())
        elif language == "sh":
            for package, words in re.findall(r"(?m)^python -m (igps_sim|estimator) (.*)", code.replace("\\\n", "")):
                result = COMMANDS[package](*shlex.split(words, comments=True))
                assert result.exit_code == 0, result.stderr


@each_page
def test_tables_match_the_schema_and_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    assert runpy.run_path(str(ROOT / "docs/tables.py"))["refreshed"](text) == text, "run python docs/tables.py"
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_flag_and_site_is_documented():
    for page, command in (("scenario.md", simulate_command), ("formats.md", estimate_command)):
        flags = set(re.findall(r"(?m)^ +(--[a-z-]+)", command("--help").stdout)) - {"--help", "--version"}
        assert flags
        assert [flag for flag in flags if f"`{flag}" not in (ROOT / "docs" / page).read_text("utf-8")] == []
    assert ", ".join(site[0] for site in SITES) in " ".join((ROOT / "docs/scenario.md").read_text("utf-8").split())
