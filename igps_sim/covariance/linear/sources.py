"""The independent sources of error, each with the key that sizes it."""

from enum import IntEnum, auto
from typing import NamedTuple

from igps_sim.scenario.schema import Scenario


class Source(IntEnum):
    """In lower case, a name is the source's in budget.json."""

    CLOCK_START = 0
    CLOCK_FREQUENCY_OFFSET = auto()
    CLOCK_DRIFT = auto()
    CLOCK_WHITE = auto()
    CLOCK_FLICKER = auto()
    CLOCK_RANDOM_WALK = auto()
    FREQUENCY_JUMPS = auto()
    THERMAL_CYCLE = auto()
    ADJUSTMENTS = auto()
    IN_PLANE_NOISE = auto()
    CROSS_PLANE_NOISE = auto()
    IN_PLANE_SYSTEMATIC = auto()
    CROSS_PLANE_SYSTEMATIC = auto()
    UWP_NOISE = auto()
    CROSSLINK_HARDWARE = auto()
    TRANSMITTER_BIAS = auto()
    SATELLITE_DELAY_CYCLE = auto()
    SATELLITE_DELAY_WALK = auto()
    DOWNLINK_NOISE = auto()
    MULTIPATH = auto()
    IONOSPHERE = auto()
    IONOSPHERE_MEAN = auto()
    IONOSPHERE_DAILY = auto()
    IONOSPHERE_SITE_SCATTER = auto()
    TROPOSPHERE = auto()
    EPHEMERIS = auto()
    EPHEMERIS_GROWTH = auto()
    STATION_BIAS = auto()
    CALIBRATION = auto()
    STATION_DELAY_CYCLE = auto()
    STATION_CLOCK = auto()
    STATION_GPS_NOISE = auto()
    STATION_GPS_WANDER = auto()
    ONBOARD_NOISE = auto()
    ONBOARD_WANDER = auto()
    ONBOARD_BIAS = auto()


class About(NamedTuple):
    label: str
    key: str


ABOUT = {
    Source.CLOCK_START: About("clocks' starting bias", "clocks.initial_bias_ns"),
    Source.CLOCK_FREQUENCY_OFFSET: About("clocks' starting frequency", "clocks.frequency_offset"),
    Source.CLOCK_DRIFT: About("clock drift", "clocks.drift_per_day"),
    Source.CLOCK_WHITE: About("clock white noise", "clocks.white_adev_1s"),
    Source.CLOCK_FLICKER: About("clock flicker", "clocks.flicker_adev"),
    Source.CLOCK_RANDOM_WALK: About("clock random walk", "clocks.random_walk_adev_1000s"),
    Source.FREQUENCY_JUMPS: About("frequency jumps", "clocks.frequency_jump"),
    Source.THERMAL_CYCLE: About("clocks' thermal cycle", "clocks.thermal_frequency"),
    Source.ADJUSTMENTS: About("adjustments", "clocks.adjustments"),
    Source.IN_PLANE_NOISE: About("in-plane link noise", "crosslinks.in_plane_noise_ns"),
    Source.CROSS_PLANE_NOISE: About("cross-plane link noise", "crosslinks.cross_plane_noise_ns"),
    Source.IN_PLANE_SYSTEMATIC: About("in-plane systematic error", "crosslinks.in_plane_systematic_ns"),
    Source.CROSS_PLANE_SYSTEMATIC: About("cross-plane systematic error", "crosslinks.cross_plane_systematic_ns"),
    Source.UWP_NOISE: About("UWP noise", "crosslinks.uwp_noise_ns"),
    Source.CROSSLINK_HARDWARE: About("crosslink hardware bias", "crosslinks.hardware_bias_ns"),
    Source.TRANSMITTER_BIAS: About("L-band transmitter bias", "downlinks.transmitter_bias_ns"),
    Source.SATELLITE_DELAY_CYCLE: About("satellite delays' cycle", "delays.satellite_cycle_ns"),
    Source.SATELLITE_DELAY_WALK: About("satellite delays' walk", "delays.satellite_walk_ns"),
    Source.DOWNLINK_NOISE: About("downlink noise", "downlinks.noise_ns"),
    Source.MULTIPATH: About("multipath", "downlinks.multipath_ns"),
    Source.IONOSPHERE: About("ionosphere of each pass", "downlinks.ionosphere_ns"),
    Source.IONOSPHERE_MEAN: About("mean ionosphere", "downlinks.ionosphere_mean_ns"),
    Source.IONOSPHERE_DAILY: About("daytime ionosphere", "downlinks.ionosphere_daily_ns"),
    Source.IONOSPHERE_SITE_SCATTER: About("ionosphere of each site", "downlinks.ionosphere_site_scatter"),
    Source.TROPOSPHERE: About("troposphere", "downlinks.troposphere_zenith_ns"),
    Source.EPHEMERIS: About("ephemeris error", "ephemeris.error_m"),
    Source.EPHEMERIS_GROWTH: About("growth of the ephemeris error", "ephemeris.growth_m_per_hour"),
    Source.STATION_BIAS: About("uncalibrated stations' bias", "ground.bias_ns"),
    Source.CALIBRATION: About("calibration error", "ground.calibration_ns"),
    Source.STATION_DELAY_CYCLE: About("station delays' cycle", "delays.station_cycle_ns"),
    Source.STATION_CLOCK: About("station clocks", "ground.clock"),
    Source.STATION_GPS_NOISE: About("stations' GPS noise", "ground.gps_noise_ns"),
    Source.STATION_GPS_WANDER: About("stations' slow GPS error", "ground.gps_wander_ns"),
    Source.ONBOARD_NOISE: About("on-board GNSS noise", "onboard_gnss.noise_ns"),
    Source.ONBOARD_WANDER: About("on-board GNSS wander", "onboard_gnss.wander_ns"),
    Source.ONBOARD_BIAS: About("on-board GNSS bias", "onboard_gnss.bias_ns"),
}


def key_of(source: Source, scenario: Scenario) -> str:
    """A data sheet or a record takes the place of the clocks' three noise terms."""
    if source in (Source.CLOCK_WHITE, Source.CLOCK_FLICKER, Source.CLOCK_RANDOM_WALK):
        for key in ("adev_points", "record"):
            if getattr(scenario.clocks, key):
                return f"clocks.{key}"
    return ABOUT[source].key
