"""The scenario's sections `faults` and `integrity`."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from estimator.assumptions import IntegrityTarget
from estimator.support.arrays import Flags, Floats
from estimator.support.settings import Settings
from igps_sim.scenario.fields import Label, OneOrMany, Sv, size

_MEAN_EARTH_RADIUS_KM = 6371.0
_CLEARANCE_S = 1e-6  # far above the rounding of the longest run's times
FAULT_NAMES = {
    "gnss_denials": "GNSS denial",
    "station_outages": "station outage",
    "gps_losses": "station GPS loss",
    "satellite_cutoffs": "satellite cut-off",
    "network_splits": "network split",
    "link_failures": "link failure",
    "anomalies": "anomaly",
}
_NAMED_BY = {
    "clock": ("sv",),
    "transmitter": ("sv",),
    "link": ("sv_a", "sv_b"),
    "station": ("station",),
    "receiver": ("sv",),
}


class Outliers(Settings):
    fraction: float = size(0.0, "Fraction of measurements that are gross errors.", 0.5)
    size_ns: float = size(10000.0, "The 1σ size of those errors.", 1e8)


class Window(Settings):
    start_hours: float = size(0.0, "Time from hour 0 to the start of the fault.", 1e5)
    duration_hours: float | None = size(None, "By default, the fault lasts to the end of the run.", 1e5)

    @property
    def stop_hours(self) -> float:
        return np.inf if self.duration_hours is None else self.start_hours + self.duration_hours

    def covers(self, time_s: Floats) -> Flags:
        return (time_s >= self.start_hours * 3600.0) & (time_s < self.stop_hours * 3600.0)

    def delayed(self, hours: float) -> Self:
        """The window moved later by a whole number of seconds, so that it covers the corresponding samples."""
        start_hours = _clear_of_samples(self.start_hours)
        later = {"start_hours": start_hours + hours}
        if self.duration_hours:
            later["duration_hours"] = _clear_of_samples(self.stop_hours) - start_hours
        return self.model_copy(update=later)


def _clear_of_samples(hours: float) -> float:
    """Move an edge off a whole second, where samples fall, so that rounding cannot move it past a sample."""
    edge_s = hours * 3600.0
    whole_s = round(edge_s)
    if abs(edge_s - whole_s) >= _CLEARANCE_S:
        return hours
    return (whole_s + (_CLEARANCE_S if edge_s > whole_s else -_CLEARANCE_S)) / 3600.0


class StationWindow(Window):
    station: Label | None = Field(None, description="The affected station. The default is every station.")


class LinkFailure(Window):
    sv_a: Sv = Field(description="One end of the link.")
    sv_b: Sv = Field(description="The other end.")


class Cutoff(Window):
    sv: Sv = Field(description="The satellite that loses every crosslink.")
    downlinks: bool = Field(False, description="Whether it loses its downlinks too.")


class Split(Window):
    after_plane: int = Field(3, ge=1, description="Planes up to this number lose their links to the other planes.")


class Region(Settings):
    latitude_deg: float = Field(ge=-90, le=90, description="Latitude of the centre.")
    longitude_deg: float = Field(ge=-180, le=360, description="East longitude of the centre.")
    radius_km: float = Field(
        gt=0, le=20040, description="Radius along the ground. Satellites above the circle are jammed too."
    )

    def contains(self, position_ecef: Floats) -> Flags:
        latitude, longitude = np.radians([self.latitude_deg, self.longitude_deg])
        centre = np.array([np.cos(longitude), np.sin(longitude), 0.0]) * np.cos(latitude) + [0, 0, np.sin(latitude)]
        cosine = position_ecef @ centre / np.linalg.norm(position_ecef, axis=-1)
        return np.arccos(np.clip(cosine, -1.0, 1.0)) * _MEAN_EARTH_RADIUS_KM <= self.radius_km


class Denial(Window):
    region: Region | None = Field(None, description="The jammed region. The default is everywhere.")
    onboard: bool = Field(True, description="Whether satellites' receivers lose GNSS.")
    ground: bool = Field(True, description="Whether stations lose GNSS, so that their clocks are in holdover.")


class Anomaly(Window):
    part: Literal["clock", "transmitter", "link", "station", "receiver"] = Field(
        description="The kind of component that fails. If no other key names one component, all of that kind fail."
    )
    sv: Sv | None = Field(None, description="Names a clock, an L-band transmitter or an on-board GNSS receiver.")
    sv_a: Sv | None = Field(
        None, description="One end of a link. The error is added to the measurement of clock a minus clock b."
    )
    sv_b: Sv | None = Field(None, description="The other end.")
    station: Label | None = Field(None, description="Names a station.")
    step_ns: float | None = Field(None, ge=-1e8, le=1e8, description="The error at the start.")
    ramp_ns_per_hour: float | None = Field(None, ge=-1e6, le=1e6, description="The rate at which the error grows.")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        keys = _NAMED_BY[self.part]
        for key in ("sv", "sv_a", "sv_b", "station"):
            if getattr(self, key) is not None and key not in keys:
                raise ValueError(f"a {self.part} is identified by {' and '.join(keys)}, not by {key}")
        if (self.sv_a is None) != (self.sv_b is None):
            raise ValueError("give both sv_a and sv_b. To apply the fault to every link, give neither")
        if self.sv_a is not None and self.sv_a == self.sv_b:
            raise ValueError("sv_a and sv_b are the two ends of a link, so they must differ")
        if self.step_ns is None and self.ramp_ns_per_hour is None:
            raise ValueError("give step_ns, ramp_ns_per_hour or both")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The SV, the station or the link's two ends. It is empty if every component of the kind fails."""
        return tuple(name for key in _NAMED_BY[self.part] if (name := getattr(self, key)) is not None)

    @property
    def subject(self) -> str:
        return f"{self.part} {'-'.join(self.names)}" if self.names else f"every {self.part}"

    def error_ns(self, time_s: Floats) -> Floats:
        """Zero outside its window."""
        ramp_ns = (self.ramp_ns_per_hour or 0.0) * (time_s / 3600.0 - self.start_hours)
        return np.where(self.covers(time_s), (self.step_ns or 0.0) + ramp_ns, 0.0)


def _windows(description: str) -> Any:
    return Field(default_factory=list, description=description)


class Faults(Settings):
    crosslink_outliers: Outliers = Field(default_factory=Outliers)
    downlink_outliers: Outliers = Field(default_factory=Outliers)
    station_outages: OneOrMany[StationWindow] = _windows("Periods in which a station receives no downlinks.")
    gps_losses: OneOrMany[StationWindow] = _windows("A station loses GPS, so its clock is in holdover.")
    gnss_denials: OneOrMany[Denial] = _windows("Periods in which GNSS is jammed.")
    link_failures: OneOrMany[LinkFailure] = _windows("One link is down.")
    satellite_cutoffs: OneOrMany[Cutoff] = _windows("One satellite loses all its links.")
    network_splits: OneOrMany[Split] = _windows("The network of links splits in two.")
    anomalies: OneOrMany[Anomaly] = _windows(
        "Faults in which a component keeps operating but gives wrong values. Filters must detect them."
    )

    def delayed(self, hours: float) -> Self:
        """A copy in which every fault starts this much later."""
        later = {key: [each.delayed(hours) for each in getattr(self, key)] for key in FAULT_NAMES}
        return self.model_copy(update=later)

    def hours(self, end_hours: float) -> dict[str, list[tuple[float, float]]]:
        """For each kind of fault, by its name in words, the spans that fall within a run of this length."""
        spans: dict[str, list[tuple[float, float]]] = {}
        for key, name in FAULT_NAMES.items():
            for window in getattr(self, key):
                if window.start_hours < (stop_hours := min(window.stop_hours, end_hours)):
                    spans.setdefault(name, []).append((window.start_hours, stop_hours))
        return spans


class Integrity(IntegrityTarget):
    """The target that filters are given, and the keys that only scores and studies use."""

    alert_limit_ns: float = Field(500.0, gt=0, le=1e9, description="The largest error that needs no warning.")
    sizes_tried: int = Field(
        4, ge=2, le=50, description="If a fault has a range of sizes, the number of sizes that each trial tests."
    )
