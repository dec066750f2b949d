"""What an operations centre knows beforehand: design figures, never the values that were realised."""

from typing import Any

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer

from estimator.support.arrays import sv_label
from estimator.support.errors import quote
from estimator.support.settings import Settings


def by_sv_label(given: Any) -> Any:
    """For a validator: a mapping by SV, with each label spelt as the data's labels are."""
    if not isinstance(given, dict):
        return given
    spelt: dict[str, Any] = {}
    for sv in given:
        if (other := spelt.setdefault(sv_label(str(sv).strip()), sv)) != sv:
            raise ValueError(f"{quote(str(other))} and {quote(str(sv))} are the same satellite. Keep one")
    return {label: given[sv] for label, sv in spelt.items()}


class ClockFigures(Settings):
    """Where one satellite's clock differs from the fleet's. The keys are those of `Assumptions`."""

    clock_white_adev_1s: float | None = Field(None, ge=0, le=1e-7)
    clock_flicker_adev: float | None = Field(None, ge=0, le=1e-7)
    clock_random_walk_adev_1000s: float | None = Field(None, ge=0, le=1e-7)
    clock_frequency_offset: float | None = Field(None, ge=0, le=1e-5)
    clock_drift_per_day: float | None = Field(None, ge=0, le=1e-5)
    clock_thermal_frequency: float | None = Field(None, ge=0, le=1e-6)
    clock_frequency_jump: float | None = Field(None, ge=0, le=1e-6)
    clock_frequency_jumps_per_day: float | None = Field(None, ge=0, le=1e4)
    adjustment_size_ns: float | None = Field(None, ge=0, le=1e9)

    @model_serializer(mode="wrap")
    def _given_only(self, dump: SerializerFunctionWrapHandler) -> dict[str, float]:
        return {key: value for key, value in dump(self).items() if value is not None}


class Assumptions(Settings):
    """Design figures that filters may rely on. Sizes are 1σ, and the defaults suit Iridium."""

    orbit_period_s: float = Field(6028.0, ge=1000, le=1e6, description="Node to node.")
    clock_white_adev_1s: float = Field(1e-12, ge=0, le=1e-7, description="Of a typical satellite clock.")
    clock_flicker_adev: float = Field(2e-12, ge=0, le=1e-7, description="Its flicker floor.")
    clock_random_walk_adev_1000s: float = Field(2e-12, ge=0, le=1e-7, description="Its random walk.")
    clock_frequency_offset: float = Field(3e-11, ge=0, le=1e-5, description="At the start or after a step.")
    clock_drift_per_day: float = Field(1e-11, ge=0, le=1e-5, description="Fractional frequency a day.")
    clock_thermal_frequency: float = Field(0.0, ge=0, le=1e-6, description="Amplitude of a cycle once an orbit.")
    clock_frequency_jump: float = Field(0.0, ge=0, le=1e-6, description="Of a jump that nobody commanded.")
    clock_frequency_jumps_per_day: float = Field(0.0, ge=0, le=1e4, description="For each satellite.")
    adjustment_interval_hours: float = Field(12.0, gt=0, le=1e6, description="Between adjustments.")
    adjustment_size_ns: float = Field(1100.0, ge=0, le=1e9, description="Of a typical one.")
    in_plane_noise_ns: float = Field(2.0, ge=0, le=1e5, description="White, two-way VRO.")
    cross_plane_noise_ns: float = Field(5.0, ge=0, le=1e5, description="White, two-way VRO.")
    in_plane_systematic_ns: float = Field(10.0, ge=0, le=1e5, description="For each link.")
    cross_plane_systematic_ns: float = Field(20.0, ge=0, le=1e5, description="For each link.")
    uwp_noise_ns: float = Field(0.1, ge=0, le=1e5, description="White, two-way UWP.")
    satellite_offset_ns: float = Field(64.0, ge=0, le=1e6, description="L-band minus crosslink time.")
    transmitter_bias_ns: float = Field(45.0, ge=0, le=1e6, description="The part of it in the L-band chain.")
    satellite_delay_cycle_ns: float = Field(0.0, ge=0, le=1e5, description="Amplitude once an orbit, in each chain.")
    satellite_delay_walk_ns: float = Field(0.0, ge=0, le=1e5, description="Random walk in a day, in each chain.")
    station_delay_cycle_ns: float = Field(0.0, ge=0, le=1e5, description="Amplitude once a day.")
    station_bias_ns: float = Field(70.0, ge=0, le=1e6, description="Of an uncalibrated station.")
    calibration_ns: float = Field(3.0, ge=0, le=1e6, description="Left at a calibrated station.")
    station_wander_ns: float = Field(12.0, ge=0, le=1e6, description="Error of a station's clock filter.")
    station_wander_time_s: float = Field(12000.0, ge=1, le=1e7, description="Its correlation time.")
    downlink_noise_ns: float = Field(600.0, ge=0, le=1e6, description="White, of one sample, until data show it.")
    pass_error_ns: float = Field(32.0, ge=0, le=1e6, description="Other error that a pass keeps.")
    zenith_residual_ns: float = Field(2.0, ge=0, le=1e5, description="Delay that corrections leave overhead.")
    ionosphere_ns: float = Field(0.0, ge=0, le=1e5, description="Vertical delay left uncorrected, at all hours.")
    ionosphere_daily_ns: float = Field(0.0, ge=0, le=1e5, description="What the afternoon adds to it, at most.")
    onboard_noise_ns: float = Field(1.0, ge=0, le=1e5, description="White, of an on-board receiver's time.")
    onboard_wander_ns: float = Field(1.0, ge=0, le=1e5, description="Its slow error.")
    onboard_wander_time_s: float = Field(1800.0, ge=1, le=1e7, description="Correlation time of that.")
    onboard_bias_ns: float = Field(3.0, ge=0, le=1e6, description="Its constant error.")
    pass_rate_error_ns_per_s: float = Field(0.2, ge=0, le=1e5, description="Of a pass's phase slope.")
    shortest_pass_s: float = Field(180.0, ge=3, le=900, description="Shorter passes are dropped.")
    pass_gap_s: float = Field(30.0, ge=1, le=600, description="A longer silence ends a pass.")
    clocks: dict[str, ClockFigures] = Field(
        default_factory=dict, description="By SV, the `clock_…` figures and `adjustment_size_ns` that are its own."
    )

    @field_validator("clocks", mode="before")
    @classmethod
    def _by_label(cls, given: Any) -> Any:
        return by_sv_label(given)

    def __hash__(self) -> int:
        return hash(tuple(value for key, value in self if key != "clocks"))

    def of_clock(self, sv: str) -> "Assumptions":
        """The figures that hold for this satellite."""
        own = self.clocks.get(sv_label(sv))
        return self.model_copy(update={"clocks": {}, **(own.model_dump() if own else {})})


def within_limits(found: dict[str, float]) -> dict[str, float]:
    """Figures for keys of `Assumptions`, to three digits, and no higher than each key allows."""
    highest = {key: each.le for key in found for each in Assumptions.model_fields[key].metadata if hasattr(each, "le")}
    return {key: min(float(f"{value:.3g}"), highest[key]) for key, value in found.items()}
