"""What a study returns."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from estimator.support.errors import InputError, quote, suggest
from igps_sim.report import bound as words
from igps_sim.report import terminal
from igps_sim.report.bound import figure_named
from igps_sim.report.labels import METRIC_LABELS, counted
from igps_sim.report.study_findings import as_swept, conclusion
from igps_sim.report.study_tables import overview_rows
from igps_sim.results.reading import reading
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.study import Study
from igps_sim.study.statistics import Mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyResult(dict[str, Any]):
    """The content of a study's summary.json, which also knows its scenario and its folder."""

    def __init__(self, summary: dict[str, Any], scenario: Scenario, folder: Path) -> None:
        super().__init__(summary)
        self.scenario = scenario
        self.folder = folder.absolute()

    @property
    def trials(self) -> pd.DataFrame:
        """trials.csv."""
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
        """With an empty place for each thing that an earlier release did not store."""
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
        sentences = [each.text for each in conclusion(summary, self._study)]
        return terminal.html(sentences, overview_rows(summary, list(self._study.sweep)))


class CovarianceResult(StudyResult):
    @property
    def trials(self) -> pd.DataFrame:
        raise InputError(f"a study by covariance has no trials. Its table is {self.folder / 'bounds.csv'}.")

    def figure(self, name: str = "headline") -> "Figure":
        """One figure of the report, drawn afresh. The headline is its first."""
        from igps_sim.report.study_pages import case_plates  # loads matplotlib

        plates = case_plates(self)
        return figure_named(plates[0].name if name == "headline" else name, plates)

    def __repr__(self) -> str:
        return f"<StudyResult: the bounds of {counted(len(self['cases']), 'case')}, in {self.folder}>"

    def _repr_html_(self) -> str:
        return terminal.html([*words.cases_sentences(self), *words.cases_left_out(self)], words.case_rows(self))
