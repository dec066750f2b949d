"""The scenario's keys for orbits. Sources are marked as in schema.py."""

import math
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from estimator.support import limits
from estimator.support.settings import Settings
from igps_sim.scenario.fields import as_list, size
from igps_sim.scenario.oscillator_types import OscillatorType

EARTH_RADIUS_M = 6378137.0
_GM_M3_PER_S2 = 3.986004418e14
_BUILDING_KEYS = (
    "pattern",
    "planes",
    "phasing",
    "first_node_deg",
    "node_spacing_deg",
    "lead_deg",
    "argument_of_perigee_deg",
)


def altitude_km(revolutions_per_day: float) -> float:
    """The inverse of a pattern's `revolutions_per_day`."""
    return ((_GM_M3_PER_S2 / (revolutions_per_day * math.tau / 86400.0) ** 2) ** (1 / 3) - EARTH_RADIUS_M) / 1e3


class _Lattice(Settings):
    """Evenly spaced planes and slots, at one height and inclination."""

    planes: int = Field(6, ge=1, le=limits.SATELLITES, description="Found by itself in an element file. (P)")
    slots: int = Field(11, ge=1, le=limits.SATELLITES, description="In each plane. (P)")
    phasing: int = Field(1, ge=0, le=limits.SATELLITES, description="Walker's F, for a star or delta.")
    inclination_deg: float = Field(86.4, ge=1, le=179, description="In a file, others are out of service. (M)")
    mean_motion_rev_per_day: float = Field(14.34217, ge=0.9, le=16, description="The TLE field. (M)")
    altitude_km: float | None = Field(None, ge=300, le=37000, description="In place of the mean motion.")
    eccentricity: float = size(0.0002, "Of the built pattern. (M)", 0.02)
    argument_of_perigee_deg: float = Field(90.0, ge=-360, le=360, description="Of the built pattern. (M)")
    first_node_deg: float = Field(0.0, ge=-360, le=360, description="Right ascension of plane 1. (A)")
    node_spacing_deg: float | None = Field(None, gt=0, le=180, description="From the pattern: 31.6 for Iridium. (M)")
    lead_deg: float | None = Field(
        None, ge=-360, le=360, description="Over the plane to the west: 15.06 for Iridium. (M)"
    )

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.planes * self.slots > limits.SATELLITES:
            raise ValueError(f"{self.planes * self.slots:,} satellites is beyond the limit of {limits.SATELLITES:,}")
        if (self.node_spacing_deg or 0.0) * (self.planes - 1) >= 360.0:
            raise ValueError("with this node_spacing_deg the planes go more than once round the Earth")
        if (
            self.altitude_km
            and self.mean_motion_rev_per_day != type(self).model_fields["mean_motion_rev_per_day"].default
        ):
            raise ValueError("give altitude_km or mean_motion_rev_per_day, not both")
        return self

    @property
    def revolutions_per_day(self) -> float:
        if self.altitude_km is None:
            return self.mean_motion_rev_per_day
        return math.sqrt(_GM_M3_PER_S2 / (EARTH_RADIUS_M + 1e3 * self.altitude_km) ** 3) * 86400.0 / math.tau


class Shell(_Lattice):
    pattern: Literal["iridium", "star", "delta"] = Field("iridium", description="As for one shell.")
    clock: OscillatorType | None = Field(None, description="Its satellites' type of clock. Without it, the fleet's.")


ORBIT_KEYS = tuple(key for key in Shell.model_fields if key != "clock")


class _Origin(Settings):
    elements: str | None = Field(None, description="A TLE or OMM file. Without it, the pattern below is built.")
    pattern: Literal["iridium", "star", "delta", "any"] = Field(
        "iridium", description="Iridium's layout; a Walker star or delta; or an element file's planes as they are."
    )


class Constellation(_Lattice, _Origin):
    mean_motion_tolerance: float = size(0.0005, "In rev/day. In a file, objects further off are out of service. (M)", 1)
    shells: tuple[Shell, ...] = Field(
        default_factory=tuple, max_length=limits.SATELLITES, description="Several patterns, in place of the keys above."
    )
    shell_links: int | None = Field(
        None,
        ge=0,
        le=limits.SATELLITES,
        description="Satellites of each shell that link to the shell before it. Without it, one a plane. (A)",
    )

    @property
    def is_iridium(self) -> bool:
        """Iridium's layout in Iridium's orbit, whether built or read from a file."""
        keys = ("pattern", "slots", "inclination_deg", "mean_motion_rev_per_day", "altitude_km")
        same = all(getattr(self, key) == Constellation.model_fields[key].default for key in keys)
        return same and not self.shells and (self.planes == 6 or bool(self.elements))

    @field_validator("shells", mode="before")
    @classmethod
    def _from_one(cls, shells: Any) -> Any:
        return as_list(shells)

    @model_validator(mode="after")
    def _any_has_a_file(self) -> Self:
        if self.pattern == "any" and not self.elements:
            raise ValueError("`pattern: any` finds the planes of an element file, so give `elements` too")
        return self

    @model_validator(mode="after")
    def _shells_stand_alone(self) -> Self:
        if not self.shells:
            return self
        if self.elements:
            raise ValueError("give elements or shells, not both")
        for key in ORBIT_KEYS:
            if getattr(self, key) != Shell.model_fields[key].default:
                raise ValueError(f"{key} has no effect beside shells. Give it in each shell")
        satellites = sum(shell.planes * shell.slots for shell in self.shells)
        if satellites > limits.SATELLITES:
            raise ValueError(f"{satellites:,} satellites is beyond the limit of {limits.SATELLITES:,}")
        orbits = [shell.model_dump(include=set(ORBIT_KEYS)) for shell in self.shells]
        for index, shell in enumerate(orbits):
            if shell in orbits[:index]:
                raise ValueError(
                    f"shells {orbits.index(shell)} and {index} put satellites in the same places. "
                    "Give one another height, inclination or first_node_deg"
                )
        return self

    @property
    def idle_keys(self) -> dict[str, str]:
        """Keys that are given and have no effect, each with the reason."""
        idle = dict.fromkeys(_BUILDING_KEYS if self.elements else [], "the layout comes from the element file")
        if self.pattern == "any":
            idle |= dict.fromkeys([*ORBIT_KEYS, "mean_motion_tolerance"], "`pattern: any` finds the layout")
            del idle["pattern"]
        elif not self.elements:
            idle["mean_motion_tolerance"] = "there is no element file"
            idle |= {"phasing": "`pattern` is neither star nor delta"} if self.pattern == "iridium" else {}
        if len(self.shells) < 2 and self.pattern != "any":
            idle["shell_links"] = "there is one shell"
        return {key: why for key, why in idle.items() if getattr(self, key) != type(self).model_fields[key].default}
