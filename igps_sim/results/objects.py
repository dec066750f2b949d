"""The result objects of the Python interface, and the functions that compute them or load them from a folder."""

import io
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estimator.estimates import Alert, Estimates, Step
from estimator.support.errors import InputError, quote, suggest
from igps_sim.covariance import budget, placement
from igps_sim.covariance.analysis import Bound
from igps_sim.covariance.bound import checked_inputs
from igps_sim.covariance.budget import Budget, budget_checked
from igps_sim.covariance.placement import Placement, place_checked
from igps_sim.pipeline import SUMMARY_VERSION, Outcome, run_checked
from igps_sim.preflight import check_memory, check_scenario, peak_bytes
from igps_sim.report import terminal
from igps_sim.report.bound import PLACEMENT_HEADINGS, bound_text, budget_rows, placement_rows
from igps_sim.report.labels import METRIC_LABELS, counted, nanoseconds, significant
from igps_sim.report.run.findings import run_text
from igps_sim.report.study_findings import as_swept, conclusion, study_text
from igps_sim.report.study_tables import case_rows, overview_rows
from igps_sim.results.folders import (
    PER_FILTER,
    dataset_of,
    described,
    read_summary,
    reading,
    refuse_unfinished,
    stored_figure,
)
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import load_scenario
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Study
from igps_sim.scoring.metrics import Metrics
from igps_sim.study.statistics import Mean

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from estimator.report.style import Plate

# --- What a run returns.


class Run(Outcome):
    """The outcome of one scenario. Dictionaries are keyed by filter label."""

    def to_xarray(self) -> "xr.Dataset":
        """The content of run.nc."""
        return dataset_of(self)

    def figure(self, name: str = "error", filter: str | None = None) -> "Figure":
        """One figure of the report.

        A figure of one filter shows the best real-time filter, unless `filter` is given.
        """
        from igps_sim.report.run.page import draw  # loads matplotlib

        return draw(self, name, filter).figure

    def __repr__(self) -> str:
        return f"<Run of {len(self.observations.satellites)} satellites: {terminal.brief(self.scenario, self.metrics)}>"

    def _repr_html_(self) -> str:
        return terminal.html(run_text().conclusion(self), terminal.metric_rows(self.scenario, self.metrics))


def run(scenario: Scenario) -> Run:
    """Simulate a scenario, run its filters, and score them. Nothing is written."""
    if not isinstance(scenario, Scenario):
        raise InputError("`run` takes a Scenario. Get one from a file with load_scenario.")
    if scenario.study:
        raise InputError(
            "this scenario has a `study` section. Use run_study, or load the scenario with the override `study` set "
            "to None."
        )
    inputs = Inputs()
    check_scenario(scenario, inputs)
    check_memory(peak_bytes(scenario, inputs))
    return Run(**vars(run_checked(scenario, inputs)))


# --- What an error budget and a station placement return.


_SOURCES_NAMED = 3


def _figure_named(name: str, plates: "list[Plate]") -> "Figure":
    figures = {each.name: each.figure for each in plates}
    if name not in figures:
        raise InputError(f"there is no figure {quote(name)} here. {suggest(name, figures)}")
    return figures[name]


class ShownBudget(Budget):
    def figure(self, name: str = "budget") -> "Figure":
        """One figure of the report."""
        from igps_sim.report.bound_pages import budget_plates  # loads matplotlib

        return _figure_named(name, budget_plates(self))

    def __repr__(self) -> str:
        leading = [f"{name} {nanoseconds(size_ns)}" for name, size_ns in self._leading.sources.items()]
        size = f"{nanoseconds(self._leading.whole_ns)} (2σ){' at the end of the loss' if self.end_of_loss else ''}"
        return f"<Budget of {size}, led by: {', '.join(leading[:_SOURCES_NAMED]) or 'nothing'}>"

    def _repr_html_(self) -> str:
        text = bound_text()
        return terminal.html(text.budget(self) + text.sources_left_out(self), budget_rows(self))


class ShownPlacement(Placement):
    def figure(self, name: str = "map") -> "Figure":
        """One figure of the report."""
        from igps_sim.report.bound_pages import placement_plates  # loads matplotlib

        return _figure_named(name, placement_plates(self))

    def __repr__(self) -> str:
        names = ", ".join(each.name for each in self.scenario.stations)
        return f"<Placement with a bound of {nanoseconds(self.bound.bound_2sigma_ns)} (2σ): {names}>"

    def _repr_html_(self) -> str:
        return terminal.html(bound_text().placement(self), placement_rows(self))


def error_budget(scenario: Scenario) -> ShownBudget:
    """Divide the covariance lower bound among the error sources. Nothing is simulated or written."""
    return ShownBudget(**vars(budget_checked(scenario, checked_inputs(scenario, "error_budget"))))


def place_stations(scenario: Scenario, count: int) -> ShownPlacement:
    """Choose `count` stations, and which of them to calibrate. Nothing is simulated or written."""
    return ShownPlacement(**vars(place_checked(scenario, count, checked_inputs(scenario, "place_stations"))))


# --- What a study returns.


class StudyResult(dict[str, Any]):
    """The content of a study's summary.json as a dictionary, with its `scenario` and `folder` as attributes."""

    def __init__(self, summary: dict[str, Any], scenario: Scenario, folder: Path) -> None:
        super().__init__(summary)
        self.scenario = scenario
        self.folder = folder.absolute()

    @property
    def trials(self) -> pd.DataFrame:
        """The content of trials.csv."""
        texts = dict.fromkeys(["filter", "case_name"], str)  # a label such as NA or 007 stays as it is
        with reading(self.folder / "trials.csv") as path:
            return pd.read_csv(path, dtype=texts, keep_default_na=False, na_values=[""], float_precision="round_trip")

    def figure(self, name: str = "headline") -> "Figure":
        """One figure of the report, drawn afresh."""
        from estimator.report.style import house_style  # loads matplotlib
        from igps_sim.report.study_figures import study_views

        views = study_views(self._filled(), self._study)
        if name not in views:
            raise InputError(f"this study has no figure {quote(name)}. {suggest(name, views)}")
        with house_style():
            return views[name]().figure

    @property
    def _study(self) -> Study:
        return as_swept(self.scenario.study or Study(), self)

    def _filled(self) -> dict[str, Any]:
        """The summary, with empty values for whatever an earlier release did not store."""
        unmeasured = dict.fromkeys(METRIC_LABELS, Mean().summary())
        usual = {"requirement_share": 1.0, "requirement_on": "signal"}
        cases = [usual | case | {"filters": dict(case["filters"])} for case in self["cases"]]
        for case in cases:
            for label, stored in case["filters"].items():
                metrics = {"metrics": unmeasured | stored["metrics"]}
                case["filters"][label] = {"pooled": {}, "real_time": label != "smoothed"} | stored | metrics
        return {"rankings": [], **self, "cases": cases}

    def __repr__(self) -> str:
        size = f"{counted(len(self['cases']), 'case')} of {counted(self['trials'], 'trial')}"
        return f"<StudyResult: {size}, in {self.folder}>"

    def _repr_html_(self) -> str:
        summary = self._filled()
        return terminal.html(conclusion(summary, self._study), overview_rows(summary, list(self._study.sweep)))


class CovarianceResult(StudyResult):
    @property
    def trials(self) -> pd.DataFrame:
        raise InputError(f"a study by covariance has no trials. Its table is {self.folder / 'bounds.csv'}.")

    def figure(self, name: str = "headline") -> "Figure":
        """One figure of the report, drawn afresh. The headline is its first."""
        from igps_sim.report.study_pages import case_plates  # loads matplotlib

        plates = case_plates(self)
        return _figure_named(plates[0].name if name == "headline" else name, plates)

    def __repr__(self) -> str:
        return f"<StudyResult: the bounds of {counted(len(self['cases']), 'case')}, in {self.folder}>"

    def _repr_html_(self) -> str:
        return terminal.html(study_text().covariance_conclusion(self), case_rows(self))


# --- Loading a results folder.


@dataclass(frozen=True, repr=False)
class SavedRun:
    """A run's folder. Everything is read from it: nothing is simulated, and no filter's code is run."""

    folder: Path
    scenario: Scenario
    metrics: dict[str, Metrics]

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        self._require_unchanged()
        return read_summary(self.folder / "summary.json", SUMMARY_VERSION)

    def _require_unchanged(self) -> None:
        """Files are read when they are needed, and another run may have replaced them since `load`."""
        if _metrics_by_filter(read_summary(self.folder / "summary.json", SUMMARY_VERSION)) != self.metrics:
            raise InputError(f"{self.folder}: another run has written here since it was loaded. Load it again.")

    def to_xarray(self) -> "xr.Dataset":
        """The content of run.nc."""
        import xarray as xr  # slow to import

        self._require_unchanged()
        with reading(self.folder / "run.nc") as path:
            return described(xr.load_dataset(io.BytesIO(path.read_bytes()), engine="h5netcdf"))

    @cached_property
    def estimates(self) -> dict[str, Estimates]:
        data = self.to_xarray()
        found = {}
        index_of = {sv: index for index, sv in enumerate(data.sv.values.tolist())}
        for label in self.metrics:
            stored = {name: data[name].sel(filter=label).values for name in PER_FILTER if name in data}
            arrays: dict[str, Any] = {name: each for name, each in stored.items() if np.isfinite(each).any()}
            if "usable" in data and data.reports_usable.sel(filter=label):
                arrays["usable"] = data.usable.sel(filter=label).values
            own = data.isel(detection=data.detection_filter.values == label)
            columns = (own.detection_elapsed_s.values, own.detection_sv.values, own.detection_ns.values)
            steps = [
                Step(round(time_s / self.scenario.step_s), index_of[sv], size_ns)
                for time_s, sv, size_ns in zip(*(each.tolist() for each in columns), strict=True)
            ]
            found[label] = Estimates(steps=steps, alerts=self._alerts(data, label), **arrays)
        return found

    def _alerts(self, data: "xr.Dataset", label: str) -> list[Alert]:
        if "alert_filter" not in data:  # from a release without alerts
            return []
        names = ("filter", "elapsed_s", "part", "name", "ns", "ramp_ns_per_hour", "certain")
        rows = zip(*(data[f"alert_{name}"].values.tolist() for name in names), strict=True)
        return [Alert(round(time_s / self.scenario.step_s), *rest) for owner, time_s, *rest in rows if owner == label]

    def figure(self, name: str = "error") -> "Figure":
        """One figure of the report, as the picture that was stored."""
        self._require_unchanged()
        return stored_figure(self.folder, name, "To draw it, run the scenario again with igps_sim.run(saved.scenario).")

    def __repr__(self) -> str:
        return f"<SavedRun in {self.folder}: {terminal.brief(self.scenario, self.metrics)}>"

    def _repr_html_(self) -> str:
        return terminal.html("", terminal.metric_rows(self.scenario, self.metrics))


@dataclass(frozen=True, repr=False)
class SavedPlacement:
    """A station placement, read from its folder. Networks that were not chosen have only the names of their sites."""

    folder: Path
    scenario: Scenario  # with the chosen stations

    def summary(self) -> dict[str, Any]:
        """The content of placement.json."""
        return read_summary(self.folder / "placement.json", placement.FORMAT_VERSION)

    def figure(self, name: str = "map") -> "Figure":
        """One figure of the report, as the picture that was stored."""
        return stored_figure(self.folder, name, "It was written without a report.")

    def __repr__(self) -> str:
        size = nanoseconds(self.summary()["bound_2sigma_ns"])
        return (
            f"<SavedPlacement in {self.folder}: {counted(len(self.scenario.stations), 'station')}, bound {size} (2σ)>"
        )

    def _repr_html_(self) -> str:
        rows = [
            [str(len(each["stations"])), ", ".join(each["stations"]), significant(each["bound_2sigma_ns"])]
            for each in self.summary()["by_count"]
        ]
        return terminal.html("", [PLACEMENT_HEADINGS, *rows])


def _budget(folder: Path) -> ShownBudget:
    stored = read_summary(folder / "budget.json", budget.FORMAT_VERSION)
    scenario = load_scenario(folder / "scenario.yaml")
    end = stored.get("end_of_loss")
    try:
        bound = Bound(
            bound_2sigma_ns=stored["bound_2sigma_ns"],
            time_s=np.array(stored["time_s"]),
            by_time_2sigma_ns=np.array(stored["by_time_2sigma_ns"]),
            left_out=tuple(stored["left_out"]),
            resolved=stored.get("resolved", True),
            worst_time_s=stored.get("worst_time_s"),
            worst_2sigma_ns=stored.get("worst_2sigma_ns"),
            end_of_loss_time_s=end and end["time_s"],
            end_of_loss_2sigma_ns=end and end["bound_2sigma_ns"],
        )
        return ShownBudget(
            scenario,
            bound,
            stored["sources"],
            stored["halved_bound_2sigma_ns"],
            stored["keys"],
            Inputs(),
            end and budget.Division(end["bound_2sigma_ns"], end["sources"], end["halved_bound_2sigma_ns"]),
            stored.get("loss_caveats"),
        )
    except KeyError as error:
        raise InputError(f"{folder / 'budget.json'}: cannot be read: it has no {error}.") from None


def load(folder: str | Path) -> SavedRun | StudyResult | ShownBudget | SavedPlacement:
    """Open the folder of a run, a study, a budget or a station placement, from this release or an earlier one."""
    folder = Path(folder).absolute()
    refuse_unfinished(folder)
    answers = [path for name in ("summary", "budget", "placement") if (path := folder / f"{name}.json").is_file()]
    # With --overwrite a folder may hold several kinds of result. Its scenario.yaml belongs to the latest.
    latest = max(answers, key=lambda path: path.stat().st_mtime_ns, default=folder / "summary.json")
    if latest.stem == "budget":
        return _budget(folder)
    if latest.stem == "placement":
        return SavedPlacement(folder, load_scenario(folder / "scenario.yaml"))
    summary = read_summary(latest, SUMMARY_VERSION)
    scenario = load_scenario(folder / "scenario.yaml")
    if summary.get("method") == "covariance":
        return CovarianceResult(summary, scenario, folder)
    if "trials" in summary and "cases" in summary:
        return StudyResult(summary, scenario, folder)
    if "filters" not in summary:
        raise InputError(f"{folder}: its summary.json describes neither a run nor a study of trials.")
    return SavedRun(folder, scenario, _metrics_by_filter(summary))


def _metrics_by_filter(summary: dict[str, Any]) -> dict[str, Metrics]:
    return {label: _metrics(stored) for label, stored in summary.get("filters", {}).items()}


def _metrics(stored: dict[str, Any]) -> Metrics:
    """Earlier releases showed that a filter was real time only by scoring its broadcast."""
    known: dict[str, Any] = {"real_time": stored.get("broadcast_error_2sigma_ns") is not None} | stored
    return Metrics(**{field.name: known.get(field.name) for field in fields(Metrics)})  # type: ignore[arg-type]
