"""The scenario's keys for each kind of measurement. Sources are marked as in schema.py."""

from pydantic import Field

from estimator.support.settings import Settings
from igps_sim.scenario.fields import size


class Crosslinks(Settings):
    enabled: bool = Field(True, description="Whether satellites are linked at all.")
    cross_plane: bool = Field(True, description="Whether adjacent planes are linked.")
    cutoff_latitude_deg: float = size(60.0, "Cross-plane links are off when either end is beyond it. (A)", 90)
    interval_s: int | None = Field(
        None, ge=1, le=86400, description="Each link is measured once in this time, in turn. Without it, step_s."
    )
    between_epochs: bool = Field(
        False, description="Whether each link is measured in a time slot of its own, up to step_s before its epoch."
    )
    hardware_bias_ns: float = size(64.0, "Of each satellite's receiver, and of its transmitter. (A)")
    in_plane_noise_ns: float = size(2.0, "White, in the two-way variable receive offset (VRO). (P)")
    cross_plane_noise_ns: float = size(5.0, "White, in the two-way VRO. (P)")
    in_plane_systematic_ns: float = size(10.0, "Constant, once an orbit, and growing with latitude. (P, A)")
    cross_plane_systematic_ns: float = size(20.0, "The same. (P, A)")
    uwp: bool = Field(False, description="Whether unique word phase (UWP) is measured.")
    uwp_noise_ns: float = size(0.1, "White, two-way. (A)")
    uwp_slips_per_day: float = size(0.2, "On each link, unflagged. (A)", 1000)
    uwp_slip_ns: float = size(40.0, "Size of a slip. (A)")


class Downlinks(Settings):
    noise_ns: float = size(600.0, "White, at 1 Hz. (P)")
    elevation_mask_deg: float = Field(8.2, ge=1, le=89, description="For stations. (A)")
    shortest_pass_s: float = Field(180.0, ge=3, le=890, description="Shorter passes are dropped. (P)")
    transmitter_bias_ns: float = size(45.0, "Of each satellite's L-band chain. (A)")
    multipath_ns: float = size(25.0, "The part that a pass does not average away. (A)")
    ionosphere_ns: float = size(7.0, "Vertical delay left uncorrected, drawn for each pass. (A)")
    ionosphere_mean_ns: float = Field(0.0, ge=-1e4, le=1e4, description="Its mean, at all hours. (A)")
    ionosphere_daily_ns: float = size(0.0, "What the mean gains by 14:00 local time, on the equator.", 1e4)
    ionosphere_site_scatter: float = size(0.0, "Share by which each site's mean and daily delay are off.", 1)
    troposphere_zenith_ns: float = size(8.0, "At sea level. (A)", 100)
    troposphere_removed: float = size(0.75, "Share that the correction removes. (P)", 1)
    phase: bool = Field(False, description="Whether carrier phase is measured.")
    phase_noise_ns: float = size(0.1, "White. (A)")


class OnboardGnss(Settings):
    share: float = size(0.0, "Of satellites that carry a receiver.", 1)
    noise_ns: float = size(1.0, "White, at each epoch. (A)")
    wander_ns: float = size(1.0, "Slow error. (A)")
    wander_time_s: float = Field(1800.0, ge=1, le=1e6, description="Correlation time of that. (A)")
    bias_ns: float = size(3.0, "Constant, for each receiver. (A)")


class Delays(Settings):
    satellite_cycle_ns: float = size(0.0, "Amplitude once an orbit, in the L-band chain and in the crosslink chain.")
    satellite_walk_ns: float = size(0.0, "Random walk in a day, in each of the two.")
    station_cycle_ns: float = size(0.0, "Amplitude once a day, in each station's receiver.")
