"""The scenario's keys for the physical system: orbits, stations, links and users.

The source of each default is marked as in schema.py.
"""

import math
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from estimator.support import limits
from estimator.support.settings import Settings
from igps_sim.scenario.fields import (
    SITES,
    Label,
    OneOrMany,
    OscillatorType,
    as_list,
    built_in_site,
    require_distinct,
    size,
)

# --- Orbits.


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
    """The altitude of a circular orbit with this mean motion."""
    return ((_GM_M3_PER_S2 / (revolutions_per_day * math.tau / 86400.0) ** 2) ** (1 / 3) - EARTH_RADIUS_M) / 1e3


def _require_within_limit(satellites: int) -> None:
    if satellites > limits.SATELLITES:
        raise ValueError(f"{satellites:,} satellites is beyond the limit of {limits.SATELLITES:,}")


class _Lattice(Settings):
    """Evenly spaced planes and slots, at one height and inclination."""

    planes: int = Field(6, ge=1, le=limits.SATELLITES, description="Number of planes. An element file sets it. (P)")
    slots: int = Field(11, ge=1, le=limits.SATELLITES, description="Slots in each plane. (P)")
    phasing: int = Field(
        1, ge=0, le=limits.SATELLITES, description="Walker's phasing parameter F, for a star or delta."
    )
    inclination_deg: float = Field(
        86.4,
        ge=1,
        le=179,
        description="Inclination. In an element file, objects at other inclinations count as out of service. (M)",
    )
    mean_motion_rev_per_day: float = Field(14.34217, ge=0.9, le=16, description="Mean motion, as in a TLE. (M)")
    altitude_km: float | None = Field(None, ge=300, le=37000, description="An alternative to the mean motion.")
    eccentricity: float = size(0.0002, "Used if there is no element file. (M)", 0.02)
    argument_of_perigee_deg: float = Field(90.0, ge=-360, le=360, description="Used if there is no element file. (M)")
    first_node_deg: float = Field(
        0.0, ge=-360, le=360, description="Right ascension of the ascending node of plane 1. (A)"
    )
    node_spacing_deg: float | None = Field(
        None,
        gt=0,
        le=180,
        description="Angle between adjacent planes. The pattern sets the default, which is 31.6 for Iridium. (M)",
    )
    lead_deg: float | None = Field(
        None,
        ge=-360,
        le=360,
        description="Angle by which each plane's satellites lead those to the west. It is 15.06 for Iridium. (M)",
    )

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        _require_within_limit(self.planes * self.slots)
        if (self.node_spacing_deg or 0.0) * (self.planes - 1) >= 360.0:
            raise ValueError(
                "with this node_spacing_deg, the planes go more than once round the Earth. Use a smaller spacing, or "
                "fewer planes"
            )
        usual = type(self).model_fields["mean_motion_rev_per_day"].default
        if self.altitude_km and self.mean_motion_rev_per_day != usual:
            raise ValueError("give altitude_km or mean_motion_rev_per_day, not both")
        return self

    @property
    def revolutions_per_day(self) -> float:
        if self.altitude_km is None:
            return self.mean_motion_rev_per_day
        return math.sqrt(_GM_M3_PER_S2 / (EARTH_RADIUS_M + 1e3 * self.altitude_km) ** 3) * 86400.0 / math.tau


class Shell(_Lattice):
    pattern: Literal["iridium", "star", "delta"] = Field(
        "iridium", description="Iridium's layout, or a Walker star or delta."
    )
    clock: OscillatorType | None = Field(
        None, description="The type of clock in this shell. The default is the fleet's type."
    )


ORBIT_KEYS = tuple(key for key in Shell.model_fields if key != "clock")


class _Origin(Settings):
    elements: str | None = Field(
        None, description="A TLE or OMM file. Without one, the orbits are generated from the pattern."
    )
    pattern: Literal["iridium", "star", "delta", "any"] = Field(
        "iridium",
        description="Iridium's layout, a Walker star or delta, or `any` to find the planes in an element file.",
    )


class Constellation(_Lattice, _Origin):
    mean_motion_tolerance: float = size(
        0.0005,
        "An object counts as out of service if its mean motion differs from the pattern's by more than this, in "
        "rev/day. (M)",
        1,
    )
    shells: tuple[Shell, ...] = Field(
        default_factory=tuple,
        max_length=limits.SATELLITES,
        description="A list of patterns, which replaces the keys above.",
    )
    shell_links: int | None = Field(
        None,
        ge=0,
        le=limits.SATELLITES,
        description="How many satellites of each shell link to the previous shell. The default is one per plane. (A)",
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
                raise ValueError(f"{key} has no effect together with `shells`. Give it in each shell")
        _require_within_limit(sum(shell.planes * shell.slots for shell in self.shells))
        orbits = [shell.model_dump(include=set(ORBIT_KEYS)) for shell in self.shells]
        for index, shell in enumerate(orbits):
            if shell in orbits[:index]:
                raise ValueError(
                    f"shells {orbits.index(shell)} and {index} put satellites in the same places. Give one of them a "
                    "different altitude, inclination or first_node_deg"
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


# --- Stations.


ClockKind = Literal["rubidium", "caesium", "cesium", "maser", "ideal"]


class Station(Settings):
    name: Label = Field(description="The station's name. Without coordinates, it must be a built-in site.")
    latitude_deg: float = Field(ge=-90, le=90, description="Geodetic latitude.")
    longitude_deg: float = Field(ge=-180, le=360, description="East longitude.")
    height_m: float = Field(0.0, ge=-500, le=10000, description="Height above the ellipsoid.")
    calibrated: bool = Field(False, description="Whether its hardware bias has been measured.")
    clock: ClockKind | None = Field(None, description="This station's clock. The default is `ground.clock`.")

    @model_validator(mode="before")
    @classmethod
    def _from_built_in_site(cls, data: Any) -> Any:
        data = {"name": data} if isinstance(data, str) else data
        if not (isinstance(data, dict) and "name" in data and data.keys() <= {"name", "calibrated", "clock"}):
            return data
        name, latitude, longitude, height = built_in_site(str(data["name"]))
        site = {"name": name, "latitude_deg": latitude, "longitude_deg": longitude, "height_m": height}
        return {"calibrated": name == SITES[0][0]} | data | site


class GroundSettings(Settings):
    clock: ClockKind = Field("rubidium", description="Each station's frequency standard. (P)")
    bias_ns: float = size(70.0, "Receiver hardware bias. (A)")
    calibration_ns: float = size(3.0, "Error of a calibration. (A)")
    gps_noise_ns: float = size(30.0, "White error of a GPS point solution. (A)")
    gps_wander_ns: float = size(15.0, "Slowly varying error of those solutions. (A)")
    gps_wander_time_s: float = Field(3600.0, ge=1, le=1e6, description="Correlation time of that error. (A)")


class Siting(Settings):
    candidates: OneOrMany[Station] = Field(
        default_factory=list,
        max_length=limits.STATIONS,
        description="Sites that --place-stations chooses from. The default is the built-in sites.",
    )
    fixed: OneOrMany[Label] = Field(
        default_factory=list,
        description="Names of stations, candidates or built-in sites that --place-stations must keep.",
    )

    @field_validator("candidates")
    @classmethod
    def _names_differ(cls, sites: list[Station]) -> list[Station]:
        require_distinct([site.name for site in sites])
        return sites


# --- Measurements.


class CrosslinkSettings(Settings):
    enabled: bool = Field(True, description="Whether satellites are linked at all.")
    cross_plane: bool = Field(True, description="Whether adjacent planes are linked.")
    cutoff_latitude_deg: float = size(
        60.0, "A cross-plane link is off while either end is at a higher latitude. (A)", 90
    )
    interval_s: int | None = Field(
        None,
        ge=1,
        le=86400,
        description="Time between two measurements of a link. The links take turns. The default is `step_s`.",
    )
    between_epochs: bool = Field(
        False, description="Whether each link is measured in a time slot of its own, up to step_s before its epoch."
    )
    hardware_bias_ns: float = size(64.0, "Bias of each satellite's receiver, and of its transmitter. (A)")
    in_plane_noise_ns: float = size(2.0, "White noise of the two-way variable receive offset (VRO). (P)")
    cross_plane_noise_ns: float = size(5.0, "White noise of the two-way VRO. (P)")
    in_plane_systematic_ns: float = size(10.0, "Sum of constant, once-per-orbit and latitude-dependent errors. (P, A)")
    cross_plane_systematic_ns: float = size(20.0, "The same, for cross-plane links. (P, A)")
    uwp: bool = Field(False, description="Whether unique word phase (UWP) is measured.")
    uwp_noise_ns: float = size(0.1, "White noise of the two-way UWP. (A)")
    uwp_slips_per_day: float = size(0.2, "Rate of unflagged cycle slips on each link. (A)", 1000)
    uwp_slip_ns: float = size(40.0, "Size of a slip. (A)")


class DownlinkSettings(Settings):
    noise_ns: float = size(600.0, "White noise of samples at 1 Hz. (P)")
    elevation_mask_deg: float = Field(8.2, ge=1, le=89, description="The stations' elevation mask. (A)")
    shortest_pass_s: float = Field(180.0, ge=3, le=890, description="Shorter passes are dropped. (P)")
    transmitter_bias_ns: float = size(45.0, "Bias of each satellite's L-band transmitter. (A)")
    multipath_ns: float = size(25.0, "Multipath that does not average out over a pass. (A)")
    ionosphere_ns: float = size(7.0, "Vertical delay left uncorrected, drawn for each pass. (A)")
    ionosphere_mean_ns: float = Field(0.0, ge=-1e4, le=1e4, description="The mean of that delay, at all hours. (A)")
    ionosphere_daily_ns: float = size(0.0, "Additional mean delay at 14:00 local time, on the equator.", 1e4)
    ionosphere_site_scatter: float = size(0.0, "Relative scatter of the mean and daily delays between sites.", 1)
    troposphere_zenith_ns: float = size(8.0, "Zenith delay at sea level. (A)", 100)
    troposphere_removed: float = size(0.75, "Fraction of the tropospheric delay that is corrected. (P)", 1)
    phase: bool = Field(False, description="Whether carrier phase is measured.")
    phase_noise_ns: float = size(0.1, "White noise of the carrier phase. (A)")


class OnboardGnss(Settings):
    share: float = size(0.0, "The fraction of satellites that carry a receiver.", 1)
    noise_ns: float = size(1.0, "White noise at each epoch. (A)")
    wander_ns: float = size(1.0, "Slowly varying error. (A)")
    wander_time_s: float = Field(1800.0, ge=1, le=1e6, description="Correlation time of that error. (A)")
    bias_ns: float = size(3.0, "Constant bias of each receiver. (A)")


class Delays(Settings):
    satellite_cycle_ns: float = size(
        0.0, "Amplitude of the once-per-orbit cycle in the L-band delay and in the crosslink delay."
    )
    satellite_walk_ns: float = size(0.0, "Random walk of each of those two delays over one day.")
    station_cycle_ns: float = size(0.0, "Amplitude of the daily cycle in each station's receiver.")


# --- Users.


_MOST_RECEIVERS = 50


class Receiver(Settings):
    site: Label = Field(description="A built-in site, or any name with coordinates.")
    name: Label | None = Field(None, description="The receiver's name in results. The default is the site.")
    latitude_deg: float | None = Field(None, ge=-90, le=90, description="Geodetic latitude.")
    longitude_deg: float | None = Field(None, ge=-180, le=360, description="East longitude.")
    height_m: float | None = Field(
        None, ge=-500, le=10000, description="Height. The default is that of the built-in site, or else 0."
    )
    clock: Literal[OscillatorType, "caesium", "cesium"] = Field("ocxo", description="The receiver's oscillator.")

    @model_validator(mode="before")
    @classmethod
    def _from_shorthand(cls, data: Any) -> Any:
        """Accept a site's name alone, a site that is written like a station, or `name` in place of `site`."""
        data = {"site": data} if isinstance(data, str) else data
        if not isinstance(data, dict):
            return data
        if isinstance(data.get("site"), dict):
            data = data["site"] | {key: value for key, value in data.items() if key != "site"}
        return {"site": data["name"]} | data if "name" in data else data

    @model_validator(mode="after")
    def _has_a_place(self) -> Self:
        if (self.latitude_deg is None) != (self.longitude_deg is None):
            raise ValueError("give both latitude_deg and longitude_deg")
        if self.latitude_deg is None:
            built_in_site(self.site)
        return self

    @property
    def title(self) -> str:
        return self.name or self.site

    @property
    def place(self) -> Station:
        """The receiver's position. A built-in site's coordinates are not stored, so that a study can vary `site`."""
        if self.latitude_deg is None or self.longitude_deg is None:
            place = Station.model_validate(self.site)
        else:
            place = Station(name=self.site, latitude_deg=self.latitude_deg, longitude_deg=self.longitude_deg)
        return place if self.height_m is None else place.model_copy(update={"height_m": self.height_m})


class Users(Settings):
    correction_age_s: float = size(60.0, "Age of the clock correction that a user applies. (A)", 86400)
    elevation_mask_deg: float = size(8.2, "The users' elevation mask. (A)", 89)
    adjustments_announced: bool = Field(False, description="Whether a correction announces the coming adjustments.")
    receivers: OneOrMany[Receiver] = Field(
        default_factory=list, max_length=_MOST_RECEIVERS, description="Timing receivers, each at a known place."
    )
    positioning: bool = Field(False, description="Whether to give the signal-in-space range and position errors.")

    @field_validator("receivers")
    @classmethod
    def _names_differ(cls, receivers: list[Receiver]) -> list[Receiver]:
        require_distinct([each.title for each in receivers])
        return receivers
