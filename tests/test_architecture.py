import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from importlib.metadata import packages_distributions

import pytest

import estimator
import igps_sim
import igps_sim.testing.strategies
from tests.helpers import ROOT


def imported_by(package):
    nodes = [node for path in (ROOT / package).rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {
        name.split(".")[0]
        for name in modules + [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    }


def test_the_estimator_never_imports_the_simulator_and_nothing_pickles():
    assert "igps_sim" not in imported_by("estimator")
    assert "pickle" not in imported_by("estimator") | imported_by("igps_sim")


def imports_within(package):
    """For each module, the modules of the same package that it imports, even inside a function."""
    paths = [path for path in (ROOT / package).rglob("*.py") if path.name != "__init__.py"]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    needs = {}
    for module, path in modules.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
        assert package not in named, f"{module} imports the public names, which import everything"
        needs[module] = named & modules.keys()
    return needs


@pytest.mark.parametrize("package", ["igps_sim", "estimator"])
def test_modules_and_folders_import_one_way(package):
    """At every depth, no two folders (or modules beside them) import each other, directly or through others."""
    needs = defaultdict(set)
    for module, others in imports_within(package).items():
        for other in others:
            own, theirs = module.split("."), other.split(".")
            depth = next(index for index, (a, b) in enumerate(zip(own, theirs, strict=False), start=1) if a != b)
            needs[".".join(own[:depth])].add(".".join(theirs[:depth]))
    assert needs
    graphlib.TopologicalSorter(needs).prepare()  # its error names the circle


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    # tests/testing checks that nothing else needs the extra.
    requirements = project["dependencies"] + project["optional-dependencies"]["testing"]
    declared = {re.split("[<>=]", each)[0] for each in requirements}
    providers = packages_distributions()
    for module in (
        (imported_by("estimator") | imported_by("igps_sim")) - {"estimator", "igps_sim"} - sys.stdlib_module_names
    ):
        assert {name.lower() for name in providers[module]} & declared, module


def test_the_public_names_load_neither_matplotlib_nor_dask():
    code = (
        "import sys; from igps_sim import *; from estimator import *; print({'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("package", [igps_sim, igps_sim.testing, igps_sim.testing.strategies, estimator])
def test_every_public_name_is_documented(package):
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in package.__all__ if f"`{name}" not in page or not hasattr(package, name)] == []
