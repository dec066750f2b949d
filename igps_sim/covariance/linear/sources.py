"""The independent sources of error, each with the key that sizes it."""

from enum import IntEnum, auto
from typing import NamedTuple

from igps_sim.scenario.schema import Scenario


class ErrorSource(IntEnum):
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
    STEERING_EXECUTION = auto()


class About(NamedTuple):
    label: str
    key: str


ABOUT = {
    ErrorSource.CLOCK_START: About("clocks' starting bias", "clocks.initial_bias_ns"),
    ErrorSource.CLOCK_FREQUENCY_OFFSET: About("clocks' starting frequency", "clocks.frequency_offset"),
    ErrorSource.CLOCK_DRIFT: About("clock drift", "clocks.drift_per_day"),
    ErrorSource.CLOCK_WHITE: About("clock white noise", "clocks.white_adev_1s"),
    ErrorSource.CLOCK_FLICKER: About("clock flicker", "clocks.flicker_adev"),
    ErrorSource.CLOCK_RANDOM_WALK: About("clock random walk", "clocks.random_walk_adev_1000s"),
    ErrorSource.FREQUENCY_JUMPS: About("frequency jumps", "clocks.frequency_jump"),
    ErrorSource.THERMAL_CYCLE: About("clocks' thermal cycle", "clocks.thermal_frequency"),
    ErrorSource.ADJUSTMENTS: About("adjustments", "clocks.adjustments"),
    ErrorSource.IN_PLANE_NOISE: About("in-plane link noise", "crosslinks.in_plane_noise_ns"),
    ErrorSource.CROSS_PLANE_NOISE: About("cross-plane link noise", "crosslinks.cross_plane_noise_ns"),
    ErrorSource.IN_PLANE_SYSTEMATIC: About("in-plane systematic error", "crosslinks.in_plane_systematic_ns"),
    ErrorSource.CROSS_PLANE_SYSTEMATIC: About("cross-plane systematic error", "crosslinks.cross_plane_systematic_ns"),
    ErrorSource.UWP_NOISE: About("UWP noise", "crosslinks.uwp_noise_ns"),
    ErrorSource.CROSSLINK_HARDWARE: About("crosslink hardware bias", "crosslinks.hardware_bias_ns"),
    ErrorSource.TRANSMITTER_BIAS: About("L-band transmitter bias", "downlinks.transmitter_bias_ns"),
    ErrorSource.SATELLITE_DELAY_CYCLE: About("satellite delays' cycle", "delays.satellite_cycle_ns"),
    ErrorSource.SATELLITE_DELAY_WALK: About("satellite delays' walk", "delays.satellite_walk_ns"),
    ErrorSource.DOWNLINK_NOISE: About("downlink noise", "downlinks.noise_ns"),
    ErrorSource.MULTIPATH: About("multipath", "downlinks.multipath_ns"),
    ErrorSource.IONOSPHERE: About("ionosphere of each pass", "downlinks.ionosphere_ns"),
    ErrorSource.IONOSPHERE_MEAN: About("mean ionosphere", "downlinks.ionosphere_mean_ns"),
    ErrorSource.IONOSPHERE_DAILY: About("daytime ionosphere", "downlinks.ionosphere_daily_ns"),
    ErrorSource.IONOSPHERE_SITE_SCATTER: About("ionosphere of each site", "downlinks.ionosphere_site_scatter"),
    ErrorSource.TROPOSPHERE: About("troposphere", "downlinks.troposphere_zenith_ns"),
    ErrorSource.EPHEMERIS: About("ephemeris error", "ephemeris.error_m"),
    ErrorSource.EPHEMERIS_GROWTH: About("growth of the ephemeris error", "ephemeris.growth_m_per_hour"),
    ErrorSource.STATION_BIAS: About("uncalibrated stations' bias", "ground.bias_ns"),
    ErrorSource.CALIBRATION: About("calibration error", "ground.calibration_ns"),
    ErrorSource.STATION_DELAY_CYCLE: About("station delays' cycle", "delays.station_cycle_ns"),
    ErrorSource.STATION_CLOCK: About("station clocks", "ground.clock"),
    ErrorSource.STATION_GPS_NOISE: About("stations' GPS noise", "ground.gps_noise_ns"),
    ErrorSource.STATION_GPS_WANDER: About("stations' slow GPS error", "ground.gps_wander_ns"),
    ErrorSource.ONBOARD_NOISE: About("on-board GNSS noise", "onboard_gnss.noise_ns"),
    ErrorSource.ONBOARD_WANDER: About("on-board GNSS wander", "onboard_gnss.wander_ns"),
    ErrorSource.ONBOARD_BIAS: About("on-board GNSS bias", "onboard_gnss.bias_ns"),
    ErrorSource.STEERING_EXECUTION: About("steering execution error", "clocks.steering.execution_error_frequency"),
}


def key_of(source: ErrorSource, scenario: Scenario) -> str:
    """A data sheet or a record takes the place of the clocks' three noise terms."""
    if source in (ErrorSource.CLOCK_WHITE, ErrorSource.CLOCK_FLICKER, ErrorSource.CLOCK_RANDOM_WALK):
        for key in ("adev_points", "record"):
            if getattr(scenario.clocks, key):
                return f"clocks.{key}"
    return ABOUT[source].key
