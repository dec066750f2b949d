"""The top level of a scenario. Errors are 1σ. Defaults come from (P) the paper, (M) element sets or (A) assumption."""

import math
from datetime import date
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from estimator.assumptions import Assumptions, ClockFigures
from estimator.support import limits
from estimator.support.errors import quote, suggest
from estimator.support.settings import Settings
from estimator.support.text import parse_time
from estimator.support.timescale import utc_text
from igps_sim.scenario.clocks import Clocks
from igps_sim.scenario.faults import Faults, Integrity
from igps_sim.scenario.fields import DEFAULT_COUNT, SITES, Label, as_list, require_distinct, size
from igps_sim.scenario.study import Study
from igps_sim.scenario.system import (
    Constellation,
    CrosslinkSettings,
    Delays,
    DownlinkSettings,
    GroundSettings,
    OnboardGnss,
    Siting,
    Station,
    Users,
)

FORMAT_VERSION = 1
AN_OBJECT = "<object>"  # in a filter's name, in place of its file
PAPER_START = "2011-12-16T20:49:19Z"


class EphemerisSettings(Settings):
    error_m: float = size(20.0, "Rms orbit error in three dimensions. Most of it is along-track. (P, A)", 1e4)
    growth_m_per_hour: float = size(
        0.0, "Rate at which an additional rms orbit error grows while the reference is lost.", 1e4
    )


class IridiumEstimateSettings(Settings):
    longest_interval_hours: float = Field(
        2.0,
        ge=0.1,
        le=1e3,
        description="Longest time between Iridium's own estimates, which are used only for comparison. (P)",
    )
    known_offset_ns: float = Field(3580.0, ge=-1e6, le=1e6, description="Offset removed before comparing. (P)")
    extra_offset_ns: float = Field(200.0, ge=-1e6, le=1e6, description="Offset in addition to the known one. (P, A)")
    noise_ns: float = size(100.0, "White noise. (A)")


class FilterChoice(Settings):
    name: str = Field(description="paper, calibrating, smoothed, file.py:Class or package.module:Class.")
    label: Label | None = Field(
        None, description="The filter's name in results. The default is its built-in name or its class name."
    )
    options: dict[str, Any] = Field(default_factory=dict, description="Keyword arguments of its constructor.")
    instance: Any = Field(None, exclude=True, repr=False)  # only Python can give an object; a file cannot

    @model_validator(mode="before")
    @classmethod
    def _name_or_object(cls, data: Any) -> Any:
        data = {"name": data} if isinstance(data, str) or hasattr(data, "estimate") else data
        if not isinstance(data, dict):
            return data
        if hasattr(given := data.get("name"), "estimate"):
            if isinstance(given, type):
                raise ValueError(f"give a filter object, as in {given.__name__}(), not its class")
            data = data | {"name": f"{AN_OBJECT}:{type(given).__name__}", "instance": given}
        if data.get("instance") is not None and not hasattr(data["instance"], "estimate"):
            raise ValueError("unknown key 'instance'")
        if data.get("instance") is not None and data.get("options"):
            raise ValueError(
                "options can be given only with a filter's name. For a filter object, pass them to its constructor"
            )
        return data

    @field_validator("name")
    @classmethod
    def _fold_built_in(cls, name: str) -> str:
        return name.strip() if ":" in name else name.strip().lower()

    @property
    def title(self) -> str:
        return self.label or self.name.rpartition(":")[2]


class Scenario(Settings):
    """A whole scenario. `load_scenario` makes one from a file."""

    format_version: int = Field(FORMAT_VERSION, ge=1, description="The version of the scenario format.")
    start: str | None = Field(
        None,
        description=f"The time of hour 0. The default is {PAPER_START} (P), or the median epoch of the "
        "element file if there is one.",
    )
    duration_hours: float = Field(25.5, ge=0.05, le=24 * limits.DURATION_DAYS, description="Length of the run. (P)")
    warm_up_hours: float = size(
        0.0, "How long the system has run before hour 0. It is not scored.", 24 * limits.DURATION_DAYS
    )
    step_s: int = Field(10, ge=1, le=60, description="Whole seconds between crosslink measurements and estimates. (P)")
    settling_hours: float | None = size(
        None, "Initial time that is not scored. The default is 6 h, or a quarter of a run shorter than 24 h."
    )
    requirement_ns: float = Field(500.0, gt=0, le=1e9, description="The limit that errors must be within. (P)")
    requirement_share: float = Field(
        1.0, gt=0, le=1, description="The fraction of errors that must be within that limit."
    )
    requirement_on: Literal["signal", "broadcast", "between_satellites", "user_time", "steered"] = Field(
        "signal",
        description="The error to which the requirement applies. Verdicts, holdover and a study's ranking use it.",
    )
    time_scale: bool = Field(False, description="Whether to compute the stability of the fleet's common time.")
    seed: int = Field(1, ge=0, lt=2**63, description="The seed of every random draw.")
    trial: int = Field(0, ge=0, lt=limits.TRIALS, description="Which trial of this seed to run.")
    constellation: Constellation = Field(default_factory=Constellation)
    ephemeris: EphemerisSettings = Field(default_factory=EphemerisSettings)
    clocks: Clocks = Field(default_factory=Clocks, validate_default=True)
    stations: list[Station] = Field(
        default_factory=lambda: [Station.model_validate(site[0]) for site in SITES[:DEFAULT_COUNT]],
        max_length=limits.STATIONS,
        description="A list of stations, or a number of built-in sites. With a number, only Boulder is calibrated. (A)",
    )
    ground: GroundSettings = Field(default_factory=GroundSettings)
    placement: Siting = Field(default_factory=Siting)
    crosslinks: CrosslinkSettings = Field(default_factory=CrosslinkSettings)
    downlinks: DownlinkSettings = Field(default_factory=DownlinkSettings)
    onboard_gnss: OnboardGnss = Field(default_factory=OnboardGnss)
    delays: Delays = Field(default_factory=Delays)
    iridium_estimates: IridiumEstimateSettings = Field(default_factory=IridiumEstimateSettings)
    faults: Faults = Field(default_factory=Faults)
    integrity: Integrity | None = Field(
        None, description="Add this section to compute protection levels and integrity metrics."
    )
    users: Users = Field(default_factory=Users)
    filters: list[FilterChoice] = Field(
        default_factory=lambda: [FilterChoice(name="paper"), FilterChoice(name="calibrating")],
        min_length=1,
        max_length=20,
        description="The filters, which all run on the same measurements.",
    )
    assumptions: dict[str, Any] = Field(
        default_factory=dict,
        description="A priori parameters of the filters that should differ from the simulated system's.",
    )
    study: Study | None = Field(None, description="Add this section to run a Monte Carlo study.")

    @field_validator("format_version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if version > FORMAT_VERSION:
            raise ValueError(f"this release reads format {FORMAT_VERSION}. Upgrade igps-sim to read format {version}")
        return version

    @field_validator("start", mode="before")
    @classmethod
    def _as_utc(cls, start: Any) -> str | None:
        text = start.isoformat() if isinstance(start, date) else str(start)
        return None if start is None else utc_text(parse_time(text))

    @field_validator("clocks")
    @classmethod
    def _on_this_constellation(cls, clocks: Clocks, info: ValidationInfo) -> Clocks:
        return clocks.flown_on("constellation" in info.data and info.data["constellation"].is_iridium)

    @field_validator("stations", mode="before")
    @classmethod
    def _from_count(cls, stations: Any) -> Any:
        if isinstance(stations, bool) or not isinstance(stations, int | float):
            return as_list(stations)
        if stations not in range(len(SITES) + 1):
            raise ValueError(
                f"the number of built-in sites must be a whole number from 0 to {len(SITES)}. For more stations, give "
                "a list"
            )
        return [site[0] for site in SITES[: int(stations)]]

    @field_validator("filters", mode="before")
    @classmethod
    def _from_one(cls, filters: Any) -> Any:
        if isinstance(filters, str) and ":" not in filters:
            return [name.strip() for name in filters.split(",")]
        return as_list(filters)

    @field_validator("stations", "filters")
    @classmethod
    def _names_differ(cls, items: list[Any], info: ValidationInfo) -> list[Any]:
        names = [getattr(item, "title", item.name) for item in items]
        require_distinct(names, "label" if info.field_name == "filters" else "name")
        return items

    @field_validator("assumptions")
    @classmethod
    def _are_assumptions(cls, given: dict[str, Any]) -> dict[str, Any]:
        if "integrity" in given:
            raise ValueError("integrity is a section of its own. Move it to the top level of the scenario")
        for key in given.keys() - Assumptions.model_fields.keys():
            raise ValueError(f"unknown key '{key}'. {suggest(key, Assumptions.model_fields)}")
        for sv, own in given["clocks"].items() if isinstance(given.get("clocks"), dict) else ():
            for key in own.keys() - ClockFigures.model_fields.keys() if isinstance(own, dict) else ():
                raise ValueError(f"clocks.{sv}: unknown key '{key}'. {suggest(str(key), ClockFigures.model_fields)}")
        checked = Assumptions(**given).model_dump()
        return {key: checked[key] for key in given}

    @model_validator(mode="after")
    def _steering_fits(self) -> Self:
        steering, titles = self.clocks.steering, [choice.title for choice in self.filters]
        if self.requirement_on == "steered" and not steering:
            raise ValueError("requirement_on: steered needs clocks.steering. Add it, as in {interval_s: 100}")
        if steering and steering.interval_s < self.step_s:
            raise ValueError(
                "clocks.steering.interval_s: each command needs a new estimate, so this interval must be at least "
                f"step_s, which is {self.step_s}"
            )
        if steering and steering.delay_s + steering.interval_s >= 3600.0 * (self.warm_up_hours + self.duration_hours):
            raise ValueError("clocks.steering: the run ends before the first command. Shorten interval_s or delay_s")
        if steering and steering.filter and steering.filter not in titles:
            cause = f"{quote(steering.filter)} is not among the filters. {suggest(steering.filter, titles)}"
            raise ValueError(f"clocks.steering.filter: {cause}")
        return self

    @property
    def is_papers_system(self) -> bool:
        """Whether this is Iridium with its own clocks and measurements, so that the paper's results are comparable."""
        links = self.crosslinks
        usual = CrosslinkSettings()
        sizes = ("in_plane_noise_ns", "cross_plane_noise_ns", "in_plane_systematic_ns", "cross_plane_systematic_ns")
        return (
            self.constellation.is_iridium
            and self.clocks.type in (None, "ocxo")
            and not any(self.clocks.mix.values())
            and links.enabled
            and all(getattr(links, key) == getattr(usual, key) for key in sizes)
            and self.downlinks.noise_ns == DownlinkSettings().noise_ns
            and bool(self.stations)
            and not self.onboard_gnss.share
        )

    @property
    def epochs(self) -> int:
        return int(self.duration_hours * 3600.0 / self.step_s + 1e-6) + 1

    @property
    def warm_up_epochs(self) -> int:
        return math.ceil(self.warm_up_hours * 3600.0 / self.step_s - 1e-6)

    def _unrolled(self) -> "Scenario":
        """The same run with its hours counted from the start of the warm-up, as it is simulated and filtered."""
        if not self.warm_up_epochs:
            return self
        hours_per_epoch = self.step_s / 3600.0
        changes = {
            "warm_up_hours": 0.0,
            "duration_hours": (self.warm_up_epochs + self.epochs - 1) * hours_per_epoch,
            "settling_hours": (self.warm_up_epochs + self.first_scored_epoch) * hours_per_epoch,
            "faults": self.faults.delayed(self.warm_up_epochs * self.step_s / 3600.0),
        }
        return self.model_copy(update=changes)

    @property
    def link_turns(self) -> int:
        """Epochs from one measurement of a link to the next."""
        return (self.crosslinks.interval_s or self.step_s) // self.step_s

    @property
    def first_scored_epoch(self) -> int:
        hours = min(6.0, self.duration_hours / 4.0) if self.settling_hours is None else self.settling_hours
        return math.ceil(hours * 3600.0 / self.step_s - 1e-6)

    @property
    def correction_age_epochs(self) -> int:
        return math.ceil(self.users.correction_age_s / self.step_s)

    @property
    def first_broadcast_epoch(self) -> int:
        """The first epoch that is scored for users. It uses the first correction that was made after settling."""
        return self.first_scored_epoch + self.correction_age_epochs

    @property
    def has_broadcast(self) -> bool:
        """Whether the run lasts until such a correction is used."""
        return self.first_broadcast_epoch < self.epochs - 1
