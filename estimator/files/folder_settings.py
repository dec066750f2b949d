"""assumptions.json: what an observation folder says about itself, and the defaults for what it leaves out."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationError, field_validator

from estimator.assumptions import Assumptions, by_sv_label
from estimator.observations import Observations, Relativity
from estimator.support import limits
from estimator.support.arrays import Floats, Ints
from estimator.support.errors import quote, suggest, warn
from estimator.support.settings import Settings, explain
from estimator.support.text import read_source

FORMAT_VERSION = 1
SETTINGS_FILE = "assumptions.json"
SUPPORTED_FILE = f"supported_{SETTINGS_FILE}"  # the output's name if the input file is in the same folder

System = Literal["iridium", "gnss"]

_GNSS_STEP_S = 60
_GNSS_PARAMETERS = {
    "orbit_period_s": 43080.0,
    "clock_white_adev_1s": 1e-11,
    "clock_flicker_adev": 5e-14,
    "clock_random_walk_adev_1000s": 1e-14,
    "clock_frequency_offset": 1e-10,
    "clock_drift_per_day": 1e-13,
    "adjustment_interval_hours": 1e5,
    "adjustment_size_ns": 0.0,
    "satellite_offset_ns": 3.0,
    "transmitter_bias_ns": 2.0,
    "station_bias_ns": 300.0,  # the cable delay of a receiver that was never calibrated
    "station_wander_ns": 2.0,
    "downlink_noise_ns": 3.0,
    "pass_error_ns": 5.0,
    "pass_rate_error_ns_per_s": 0.001,  # a few nanoseconds of orbit error and multipath, over hours
}
_GNSS_CODE = re.compile(r"[GRECJIS](?!00)[0-9]{2}")
_AMBIGUOUS_LETTERS = "IS"  # NavIC and SBAS in RINEX, but I07 and S07 may as well stand for Iridium and satellite
_SHORTEST_GNSS_PERIOD_S = 36_000.0  # GLONASS has the shortest, 40,500 s
# Below 2,000 km a pass lasts under half an hour, and the next comes over an hour later. A GNSS pass lasts hours.
_LONGEST_GAP_IN_PASS_S = 1800.0
_LONGEST_LOW_PASS_S = 3600.0


class Cosine(Settings):
    amplitude_ns: float = Field(ge=-1e6, le=1e6)
    period_s: float = Field(ge=100, le=1e7)
    peak_gps_s: float = Field(ge=-1e10, le=1e10)


class FolderSettings(Settings):
    format_version: int = Field(FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    defaults: System | None = Field(None, exclude=True)  # not written, because a written file states every key
    step_s: int = Field(10, ge=1, le=limits.STEP_S)
    assumptions: Assumptions = Field(default_factory=Assumptions)
    relativity: dict[str, Annotated[list[Cosine], Field(max_length=16)]] = Field(default_factory=dict)  # by SV

    @field_validator("relativity", mode="before")
    @classmethod
    def _by_label(cls, given: Any) -> Any:
        return by_sv_label(given)

    @classmethod
    def of(cls, observations: Observations) -> "FolderSettings":
        terms = [] if observations.relativity is None else observations.relativity.terms.tolist()
        relativity = {
            name: [Cosine(**dict(zip(Cosine.model_fields, term, strict=True))) for term in own if term[0]]
            for name, own in zip(observations.satellites, terms, strict=False)
        }
        return cls(step_s=round(observations.step_s), assumptions=observations.assumptions, relativity=relativity)

    def relativity_of(self, satellites: tuple[str, ...]) -> Relativity | None:
        known = self.relativity
        terms = np.zeros((len(satellites), max(map(len, known.values()), default=0), 3))
        for index, name in enumerate(satellites):
            for place, cosine in enumerate(known.get(name, [])):
                terms[index, place] = cosine.amplitude_ns, cosine.period_s, cosine.peak_gps_s
        return Relativity(terms) if terms.any() else None

    def with_defaults(self, system: System) -> "FolderSettings":
        """Fill in the system's defaults. Afterwards, the keys in which the systems differ count as stated."""
        usual = _GNSS_PARAMETERS if system == "gnss" else Assumptions().model_dump(include=set(_GNSS_PARAMETERS))
        assumptions = Assumptions.model_validate(usual | self.assumptions.model_dump(exclude_unset=True))
        step_s = _GNSS_STEP_S if system == "gnss" and "step_s" not in self.model_fields_set else self.step_s
        return self.model_copy(update={"step_s": step_s, "assumptions": assumptions})

    @property
    def needs_defaults(self) -> bool:
        """Whether the choice of a system changes anything."""
        return not {"step_s", *_GNSS_PARAMETERS} <= self.model_fields_set | self.assumptions.model_fields_set

    def warn_of_absent(self, path: Path, satellites: tuple[str, ...]) -> None:
        for key, stated in (("assumptions.clocks", self.assumptions.clocks), ("relativity", self.relativity)):
            if absent := [sv for sv in stated if sv not in satellites]:
                more = f", and {len(absent) - 1:,} more," if len(absent) > 1 else ""
                warn(
                    f"{path}: {key} has an entry for SV {quote(absent[0])}{more} that is not used, because the data "
                    f"have no such satellite. {suggest(absent[0], satellites)}"
                )


def read_settings(path: Path | None) -> FolderSettings:
    if path is None:
        return FolderSettings()
    source = read_source(path, limits.SETTINGS_BYTES)
    try:
        return FolderSettings.model_validate(source.json())
    except ValidationError as error:
        faults = explain(error, FolderSettings)
        raise source.error(" ".join(f"{'.'.join(key) or 'the file'}: {cause}" for key, cause in faults)) from None


def are_gnss_codes(satellites: Collection[str], has_cggtts: bool = False) -> bool:
    is_clear = has_cggtts or any(sv[0] not in _AMBIGUOUS_LETTERS for sv in satellites)
    return is_clear and all(map(_GNSS_CODE.fullmatch, satellites))


def system_of(
    folder: Path, settings: FolderSettings, has_gnss_codes: bool, has_links: bool, has_long_passes: Callable[[], bool]
) -> System:
    """The system whose defaults suit the data. The user's settings decide first, then the labels, then the passes."""
    if settings.defaults:
        return settings.defaults
    has_period = "orbit_period_s" in settings.assumptions.model_fields_set
    if has_period and settings.assumptions.orbit_period_s < _SHORTEST_GNSS_PERIOD_S:
        return "iridium"
    if has_gnss_codes:
        return "gnss"
    if has_links:  # a fleet with links may be in a high orbit and still be unlike GNSS
        return "iridium"
    if has_period:
        return "gnss"
    if not has_long_passes():
        return "iridium"
    warn(
        f"{folder}: the passes last for hours, so the satellites are assumed to be GNSS satellites with atomic "
        f'clocks. To be sure, put "defaults": "gnss" or "iridium" in {SETTINGS_FILE}.'
    )
    return "gnss"


def passes_last_hours(gps_s: Floats, station: Ints, satellite: Ints) -> bool:
    """Whether most of these downlink samples belong to passes that are too long for a low orbit."""
    if not len(gps_s):
        return False
    order = np.lexsort([gps_s, satellite, station])
    gps_s = gps_s[order]
    ends = (np.diff(gps_s) > _LONGEST_GAP_IN_PASS_S) | (np.diff(satellite[order]) != 0) | (np.diff(station[order]) != 0)
    edges = np.flatnonzero(np.concatenate([[True], ends, [True]]))
    is_long = gps_s[edges[1:] - 1] - gps_s[edges[:-1]] > _LONGEST_LOW_PASS_S
    return bool(2 * np.diff(edges)[is_long].sum() > len(gps_s))
