"""Results folders, opened again."""

import io
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator.estimates import Alert, Estimates, Step
from estimator.support.errors import InputError
from igps_sim.covariance import budget, placement
from igps_sim.covariance.analysis import Bound
from igps_sim.folders.dataset import PER_FILTER, described
from igps_sim.pipeline import SUMMARY_VERSION
from igps_sim.report import bound as words
from igps_sim.report import terminal
from igps_sim.report.labels import counted, nanoseconds, significant
from igps_sim.results.covariance import ShownBudget
from igps_sim.results.reading import read_summary, reading, refuse_unfinished, stored_figure
from igps_sim.results.study import CovarianceResult, StudyResult
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import load_scenario
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.metrics import Metrics

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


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
        return stored_figure(self.folder, name, "igps_sim.run(saved.scenario) can draw it.")

    def __repr__(self) -> str:
        return f"<SavedRun in {self.folder}: {terminal.brief(self.scenario, self.metrics)}>"

    def _repr_html_(self) -> str:
        return terminal.html([], terminal.metric_rows(self.scenario, self.metrics))


@dataclass(frozen=True, repr=False)
class SavedPlacement:
    """The folder of a placing of stations. It names the sites of the other networks, and does not hold them."""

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
        return terminal.html([], [words.PLACEMENT_HEADINGS, *rows])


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
    """Open the folder of a run, a study, a budget or a placing of stations, from this release or an earlier one."""
    folder = Path(folder).absolute()
    refuse_unfinished(folder)
    answers = [path for name in ("summary", "budget", "placement") if (path := folder / f"{name}.json").is_file()]
    # With --overwrite a folder may have held several kinds. Its scenario.yaml is that of the last.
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
        raise InputError(f"{folder}: its summary.json is of neither a run nor a study of trials.")
    return SavedRun(folder, scenario, _metrics_by_filter(summary))


def _metrics_by_filter(summary: dict[str, Any]) -> dict[str, Metrics]:
    return {label: _metrics(stored) for label, stored in summary.get("filters", {}).items()}


def _metrics(stored: dict[str, Any]) -> Metrics:
    """Earlier releases showed that a filter was real time only by scoring its broadcast."""
    known: dict[str, Any] = {"real_time": stored.get("broadcast_error_2sigma_ns") is not None} | stored
    return Metrics(**{field.name: known.get(field.name) for field in fields(Metrics)})  # type: ignore[arg-type]
