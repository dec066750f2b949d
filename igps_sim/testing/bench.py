"""What the checks share: the filter under test, the systems that it runs on, and the way to report a failure."""

import copy
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from estimator.estimates import Estimates, Filter
from estimator.filters.running import run_filter
from estimator.observations import Observations
from estimator.support.errors import InputError, place_in_filter
from igps_sim.estimation import filter_of, is_real_time
from igps_sim.pipeline import observe
from igps_sim.scenario.fields import SITES, TYPE_KEYS
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import dump_yaml, load_scenario, override
from igps_sim.scenario.schema import FilterChoice, Scenario
from igps_sim.simulation.world import Truth

Keys = dict[str, Any]  # dotted scenario keys with their values

# Twelve satellites with the paper's error budget. The fleet is small so that a check can afford many trials.
# At 1,400 km, six satellites in a plane see each other above the Earth, so each plane is a closed ring of links.
GROUND: Keys = {
    "duration_hours": 3,
    "settling_hours": 2,
    "step_s": 30,
    "constellation": {"pattern": "star", "planes": 2, "slots": 6, "altitude_km": 1400, "node_spacing_deg": 31.6},
}
# The same fleet, with receivers on board as its only reference.
ONBOARD: Keys = GROUND | {"duration_hours": 1.5, "settling_hours": 1, "stations": 0, "onboard_gnss.share": 0.25}
# Every optional measurement, frequent adjustments and one different clock, so that all of a filter's code runs.
BUSY: Keys = GROUND | {
    "duration_hours": 1.5,
    "settling_hours": 1,
    "step_s": 10,
    "clocks": {"adjustments": {"interval_hours": 2}, "overrides": {"3": {"type": "rubidium"}}},
    "crosslinks.uwp": True,
    "downlinks.phase": True,
}
OUTLIERS: Keys = {"faults.crosslink_outliers.fraction": 0.001, "faults.downlink_outliers.fraction": 0.001}


class Failure(Exception):
    """A check has failed on this scenario."""

    def __init__(self, scenario: Scenario, expected: str, found: str) -> None:
        super().__init__(f"Expected: {expected}\nFound: {found}\nScenario: {scenario_text(scenario)}")
        self.scenario = scenario


class NotApplicable(Exception):
    """A check does not apply to this filter or scenario. The message says why."""


class Trial(NamedTuple):
    """One run of the filter on one simulated scenario."""

    observations: Observations
    truth: Truth
    estimates: Estimates


@dataclass(frozen=True)
class Bench:
    """The filter under test, and the user's scenario if there is one."""

    choice: FilterChoice
    original: Filter  # it is copied for each run
    scenario: Scenario | None
    inputs: Inputs

    @classmethod
    def of(cls, filter: Any, scenario: Scenario | None = None) -> "Bench":
        """Makes a bench. `filter` may have any form that a scenario's `filters` list accepts."""
        choice = choice_of(filter)
        inputs = Inputs()
        return cls(choice, filter_of(choice, inputs), scenario, inputs)

    @property
    def real_time(self) -> bool:
        return is_real_time(self.original)

    @property
    def uses_onboard(self) -> bool:
        return bool(getattr(self.original, "uses_onboard", False))

    def systems(self, *usual: Keys, onboard: Keys | None = None) -> list[Scenario]:
        """The scenarios to run: the user's scenario if there is one, and otherwise the `usual` ones.

        `onboard` is added to the usual ones if the filter uses on-board receivers.
        """
        chosen = [*usual, onboard] if onboard and self.uses_onboard else usual
        scenarios = [self.scenario._unrolled()] if self.scenario else [load_scenario(None, keys) for keys in chosen]
        return [each.model_copy(update={"filters": [self.choice]}) for each in scenarios]

    def fresh_filter(self, construct: bool = False) -> Filter:
        """Returns a copy of the filter, so that a filter which keeps state between runs fails only `repeatable`.

        With `construct`, a filter that was given by name is constructed again.
        """
        if construct and self.choice.instance is None:
            return filter_of(self.choice, self.inputs)
        try:
            return copy.deepcopy(self.original)
        except Exception:  # it holds something that cannot be copied, such as an open file
            return filter_of(self.choice, self.inputs)

    def simulate(self, scenario: Scenario) -> tuple[Observations, Truth]:
        return observe(scenario, self.inputs)[1:]

    def estimate(
        self, scenario: Scenario, observations: Observations, when: str = "", using: Filter | None = None
    ) -> Estimates:
        """Runs the filter. Raises `Failure` if the filter raises an exception or its output is not valid.

        `when` says how the observations differ from those of the scenario, as in " after relabelling".
        """
        estimator = self.fresh_filter() if using is None else using
        try:
            estimates = run_filter(self.choice.title, estimator, observations)[0]
        except (Exception, SystemExit) as error:
            expected = f"the filter returns valid estimates{when}."
            raise Failure(scenario, expected, _describe(error, estimator)) from error
        # A filter may reuse its output arrays, and a check would then compare an array with itself.
        return copy.deepcopy(estimates)

    def run(self, scenario: Scenario) -> Trial:
        observations, truth = self.simulate(scenario)
        return Trial(observations, truth, self.estimate(scenario, observations))


def choice_of(filter: Any) -> FilterChoice:
    if isinstance(filter, FilterChoice):
        return filter
    if not (isinstance(filter, str | dict) or hasattr(filter, "estimate")):
        raise InputError(
            "the filter must be a name, such as 'paper' or 'file.py:Class', or an object with a method `estimate`. "
            f"This {type(filter).__name__} is neither."
        )
    return override(Scenario(), {"filters": [filter]}, "the filter to check").filters[0]


def _describe(error: BaseException, estimator: Filter) -> str:
    """Describes the error, and names the last line of the filter's own code in its traceback."""
    own_file = getattr(sys.modules.get(type(estimator).__module__), "__file__", None)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == own_file]
    place = place_in_filter(error) or (f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else "")
    text = str(error) if isinstance(error, InputError) else f"the filter raised {type(error).__name__}: {error}"
    text = " ".join(text.split())  # a failure has three lines, whatever the message has
    return f"{text} ({place})" if place else text


def changed(scenario: Scenario, keys: Keys) -> Scenario:
    return override(scenario, keys, "a check's scenario")


def trials_of(scenario: Scenario, count: int) -> list[Scenario]:
    """The scenario and the trials that follow it. They are the same trials as a study of it would run."""
    return [scenario.model_copy(update={"trial": scenario.trial + index}) for index in range(count)]


def place_of(observations: Observations, epoch: int, satellite: int) -> str:
    return f"SV {observations.satellites[satellite]} at epoch {epoch} ({observations.time_s[epoch] / 3600.0:.2f} h)"


def scenario_text(scenario: Scenario) -> str:
    """One line of YAML that loads as this scenario. It leaves out defaults, and a filter that is an object."""
    data = scenario.model_dump(mode="json", exclude_defaults=True)
    clocks = scenario.clocks
    # The defaults of these keys depend on the oscillator's type.
    data["clocks"] = {key: value for key, value in data.get("clocks", {}).items() if key not in TYPE_KEYS}
    data["clocks"] |= {key: getattr(clocks, key) for key in TYPE_KEYS if key not in clocks.inherited}
    count = len(scenario.stations)
    if "stations" in data and count <= len(SITES) and scenario.stations == Scenario(stations=count).stations:
        data["stations"] = count
    if any(choice.instance is not None for choice in scenario.filters):
        del data["filters"]
    return dump_yaml({key: value for key, value in data.items() if value != {}}, one_line=True).strip()
