"""The notebooks run, and they can be read without running them."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

each_notebook = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name
)

SMALLER = {
    "1_the_paper": {"duration_hours": 2},
    "2_trade_study": {"duration_hours": 0.5, "study.trials": 2, "study.sweep": {"stations": [4, 8]}},
    "3_own_filter": {"duration_hours": 2},
    "4_own_system": {"duration_hours": 1, "constellation.planes": 2, "faults.gnss_denials": [{"start_hours": 0.7}]},
}
SHRINK = """
import igps_sim
igps_sim.load_scenario = lambda path, settings, load=igps_sim.load_scenario: load(path, settings | {!r})
"""


def kinds_of_output(cells):
    return [[sorted(set(each["data"]) - {"text/plain"}) for each in cell.outputs if "data" in each] for cell in cells]


@each_notebook
def test_a_notebook_runs_at_a_small_size_and_gives_the_kinds_of_output_that_it_stores(path, tmp_path):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    stored = kinds_of_output(code)
    notebook.cells = [nbformat.v4.new_code_cell(SHRINK.format(SMALLER[path.stem])), *code]
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert kinds_of_output(notebook.cells[1:]) == stored
    assert [["image/png"]] in stored


@each_notebook
def test_a_stored_notebook_is_small_and_names_no_local_folder(path):
    assert path.stat().st_size < 150_000
    text = re.sub(r'"image/png": ".*"', "", path.read_text("utf-8"))
    assert not re.search(r"/(tmp|home|root|Users)/|site-packages", text)
