"""The seconds at which each station sees each satellite."""

from dataclasses import dataclass

import numpy as np

from estimator.reduction.ranging import Ephemeris
from estimator.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Sightings:
    """One sample a second, sorted by station, satellite and time. Arrays are (sample,) unless marked."""

    time_s: Floats
    station: Ints
    satellite: Ints
    light_time_ns: Floats
    sine_elevation: Floats
    pass_edges: Ints  # (pass + 1,) indices of samples

    def since(self, start_s: float) -> "Sightings":
        """Those from this time on, which becomes time zero."""
        kept = np.flatnonzero(self.time_s >= start_s)
        return Sightings(
            time_s=self.time_s[kept] - start_s,
            station=self.station[kept],
            satellite=self.satellite[kept],
            light_time_ns=self.light_time_ns[kept],
            sine_elevation=self.sine_elevation[kept],
            pass_edges=np.unique(np.searchsorted(kept, self.pass_edges)),
        )


def find_sightings(
    ephemeris: Ephemeris, position_ecef_m: Floats, site_ecef_m: Floats, zenith_ecef: Floats, mask_deg: float
) -> Sightings:
    step_s = round(ephemeris.step_s)
    end_s = (position_ecef_m.shape[1] - 1) * ephemeris.step_s
    radius2_m2 = np.einsum("ijk,ijk->ij", position_ecef_m, position_ecef_m)
    parts = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0))]
    for index, (site_m, zenith) in enumerate(zip(site_ecef_m, zenith_ecef, strict=True)):
        # The epochs find the passes; only inside them is each second worked out.
        range_m = np.sqrt(radius2_m2 - 2.0 * position_ecef_m @ site_m + site_m @ site_m)
        margin_m = 8e3 * step_s / 2.0  # the furthest that a satellite moves from its nearest epoch
        near = position_ecef_m @ zenith - site_m @ zenith + 2.0 * margin_m > range_m * np.sin(np.radians(mask_deg))
        near[:, :-1] |= near[:, 1:]
        satellite, epoch = np.nonzero(near)
        time_s = (epoch[:, None] * float(step_s) + np.arange(step_s)).ravel()
        satellite = np.repeat(satellite.astype(np.int32), step_s)[time_s <= end_s]
        time_s = time_s[time_s <= end_s]
        station = np.full(len(time_s), index, np.int32)
        light_time_ns, sine = ephemeris.downlink_paths(time_s, satellite, station, site_ecef_m, zenith_ecef)
        seen = sine >= np.sin(np.radians(mask_deg))
        parts.append((time_s[seen], station[seen], satellite[seen], light_time_ns[seen], sine[seen]))
    time_s, station, satellite, light_time_ns, sine = (np.concatenate(column) for column in zip(*parts, strict=True))
    starts = (
        (np.diff(time_s, prepend=-2.0) != 1.0)
        | (np.diff(satellite, prepend=-1) != 0)
        | (np.diff(station, prepend=-1) != 0)
    )
    return Sightings(time_s, station, satellite, light_time_ns, sine, np.append(np.flatnonzero(starts), len(time_s)))
