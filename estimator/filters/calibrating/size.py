"""How large a problem the two filters take on. It can be asked before anything is simulated."""

from typing import NamedTuple

from estimator.filters.calibrating.ensembles import MOST_EXACT
from estimator.support import limits
from estimator.support.errors import InputError

# With the kindest assumptions. Linked clocks soon share all their states but one.
_STATES = {"satellite": 6, "station": 3, "track": 4, "link": 5}
_TRACKS_IN_A_BLOCK = 3  # for each that is open at one time
_ROWS_FOR_A_TRACK = 10
_OUTPUTS_FOR_A_SATELLITE = 3


def check_states(count: int) -> None:
    if count > limits.FILTER_STATES:
        raise InputError(
            f"these satellites, links and stations need {count:,} states, and the limit is {limits.FILTER_STATES:,}. "
            "Use fewer satellites or stations."
        )


class Size(NamedTuple):
    satellites: int
    stations: int
    links: int
    channels: int
    tracks: float  # open at one time

    def states(self, exact_satellites: int | None) -> int:
        ground = self.stations * _STATES["station"]
        tracks = self.tracks * _STATES["track"]
        clocks = self.satellites * _STATES["satellite"]
        if self.satellites > (exact_satellites or MOST_EXACT):
            return round(ground + max(clocks + tracks, self.satellites + _TRACKS_IN_A_BLOCK * tracks))
        return round(ground + clocks + _TRACKS_IN_A_BLOCK * tracks + self.links * (_STATES["link"] - 1) + self.channels)

    def fits(self) -> bool:
        """Whichever method is used."""
        few = self.satellites <= limits.SATELLITES and self.stations <= limits.STATIONS
        return few and self.states(limits.SATELLITES) <= limits.FILTER_STATES

    def check(self, exact_satellites: int | None) -> None:
        for what, limit in (("satellites", limits.SATELLITES), ("stations", limits.STATIONS)):
            if getattr(self, what) > limit:
                raise InputError(f"that would make {getattr(self, what):,} {what}, and the limit is {limit:,}.")
        check_states(self.states(exact_satellites))

    def check_smoother(self, span_s: float, block_s: float) -> None:
        rows = self.channels + _ROWS_FOR_A_TRACK * self.tracks + _OUTPUTS_FOR_A_SATELLITE * self.satellites
        check_smoother_bytes(8.0 * self.states(self.satellites) * rows * span_s / block_s)


def check_smoother_bytes(needed: float) -> None:
    if needed > limits.SMOOTHER_BYTES:
        raise InputError(
            f"smoothing this run needs {needed / 2**30:.0f} GiB or more, and the limit is "
            f"{limits.SMOOTHER_BYTES // 2**30} GiB. Smooth a shorter span, or use the filter 'calibrating'."
        )
