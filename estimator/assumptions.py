"""The a priori parameters of the filters. They are design values, and never the errors that were actually drawn."""

from numbers import Real
from typing import Any, Literal, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from estimator.support.arrays import sv_label
from estimator.support.errors import quote
from estimator.support.settings import Settings


def by_sv_label(given: Any) -> Any:
    """Normalise the SV labels that are the keys of a mapping, as the data's labels are. Validators call this."""
    if not isinstance(given, dict):
        return given
    spelt: dict[str, Any] = {}
    for sv in given:
        if (other := spelt.setdefault(sv_label(str(sv).strip()), sv)) != sv:
            raise ValueError(f"{quote(str(other))} and {quote(str(sv))} are the same satellite. Keep one")
    return {label: given[sv] for label, sv in spelt.items()}


class ClockFigures(Settings):
    """The parameters in which one satellite's clock differs from the fleet's. The keys are those of `Assumptions`."""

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


_LARGEST_FAULT = {"step_ns": 1e8, "ramp_ns_per_hour": 1e6}


class FaultMode(Settings):
    """A way in which a kind of component fails, and how often. The fault may have either sign, and it persists."""

    part: Literal["clock", "transmitter", "link", "station", "receiver"] = Field(description="The kind of component.")
    per_hour: float = Field(ge=0, le=1, description="The rate of this fault in each such component.")
    step_ns: float | tuple[float, float] | None = Field(
        None, description="The size of the step, or a range as [smallest, largest]."
    )
    ramp_ns_per_hour: float | tuple[float, float] | None = Field(
        None, description="The rate of the ramp, or a range as [smallest, largest]."
    )
    together: bool = Field(False, description="Whether all components of the kind fail at once, as in spoofing.")

    @field_validator(*_LARGEST_FAULT, mode="before")
    @classmethod
    def _is_size_or_range(cls, given: Any, info: ValidationInfo) -> Any:
        """Validated here, because pydantic would report one error for each type of the union."""
        if given is None:
            return None
        is_range, largest = isinstance(given, list | tuple), _LARGEST_FAULT[info.field_name or ""]
        ends = list(given) if is_range else [given]
        if len(ends) != 1 + is_range or any(isinstance(end, bool) or not isinstance(end, Real) for end in ends):
            raise ValueError("give one number, or a range as [least, largest]")
        if not all(abs(end) <= largest for end in ends):
            raise ValueError(f"a size must be at most {largest:g}")
        if is_range and not 0 <= ends[0] <= ends[1]:
            raise ValueError(
                "give a range as [least, largest], and make neither value negative. Each size is tested with both signs"
            )
        return given

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if not any(self.span(key)[1] for key in _LARGEST_FAULT):
            raise ValueError("give step_ns, ramp_ns_per_hour or both, with a size other than zero")
        if all(least < largest for least, largest in map(self.span, _LARGEST_FAULT)):
            raise ValueError("only one of step_ns and ramp_ns_per_hour can be a range. List the fault twice instead")
        return self

    def span(self, key: str) -> tuple[float, float]:
        """The least and the largest magnitude of `step_ns` or of `ramp_ns_per_hour`."""
        given = getattr(self, key) or 0.0
        return given if isinstance(given, tuple) else (abs(given), abs(given))


class IntegrityTarget(Settings):
    """The integrity requirement that a protection level must meet."""

    risk_per_hour: float = Field(
        1e-5, ge=1e-15, le=1, description="The allowed probability per hour of a misleading event, for one satellite."
    )
    time_to_alert_s: float = Field(
        10.0, ge=0, le=86400, description="How long an error may exceed its protection level."
    )
    faults: tuple[FaultMode, ...] = Field(
        default_factory=tuple, max_length=20, description="The fault modes and their rates."
    )

    @field_validator("faults", mode="before")
    @classmethod
    def _one_for_a_list(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]


class IntegrityAssumptions(IntegrityTarget):
    """The integrity requirement, with the operator's knowledge of how clocks are adjusted."""

    adjustment_residual_ns: float | None = Field(
        None,
        ge=0,
        le=1e9,
        description="The bias that remains after an adjustment, if adjustments return a clock to zero.",
    )
    adjustment_threshold_ns: float | None = Field(
        None, gt=0, le=1e9, description="A clock whose bias exceeds this is adjusted immediately."
    )


class Assumptions(Settings):
    """The a priori parameters that filters may rely on. Errors are 1σ values, and the defaults suit Iridium."""

    orbit_period_s: float = Field(6028.0, ge=1000, le=1e6, description="The nodal period of the orbits.")
    clock_white_adev_1s: float = Field(1e-12, ge=0, le=1e-7, description="White frequency noise of a clock.")
    clock_flicker_adev: float = Field(2e-12, ge=0, le=1e-7, description="The flicker floor of a clock.")
    clock_random_walk_adev_1000s: float = Field(2e-12, ge=0, le=1e-7, description="Random-walk frequency noise.")
    clock_frequency_offset: float = Field(
        3e-11, ge=0, le=1e-5, description="Fractional frequency at the start, or after a step."
    )
    clock_drift_per_day: float = Field(1e-11, ge=0, le=1e-5, description="Fractional frequency change per day.")
    clock_thermal_frequency: float = Field(0.0, ge=0, le=1e-6, description="Amplitude of the once-per-orbit cycle.")
    clock_frequency_jump: float = Field(0.0, ge=0, le=1e-6, description="Size of an uncommanded frequency jump.")
    clock_frequency_jumps_per_day: float = Field(0.0, ge=0, le=1e4, description="Rate of jumps in each clock.")
    adjustment_interval_hours: float = Field(12.0, gt=0, le=1e6, description="Time between adjustments.")
    adjustment_size_ns: float = Field(1100.0, ge=0, le=1e9, description="Size of a typical adjustment.")
    in_plane_noise_ns: float = Field(
        2.0, ge=0, le=1e5, description="White noise of an in-plane link's two-way variable receive offset (VRO)."
    )
    cross_plane_noise_ns: float = Field(
        5.0, ge=0, le=1e5, description="White noise of a cross-plane link's two-way VRO."
    )
    in_plane_systematic_ns: float = Field(10.0, ge=0, le=1e5, description="Systematic error of each in-plane link.")
    cross_plane_systematic_ns: float = Field(
        20.0, ge=0, le=1e5, description="Systematic error of each cross-plane link."
    )
    uwp_noise_ns: float = Field(0.1, ge=0, le=1e5, description="White noise of the two-way unique word phase (UWP).")
    satellite_offset_ns: float = Field(
        64.0, ge=0, le=1e6, description="A satellite's L-band time minus its crosslink time (1σ)."
    )
    transmitter_bias_ns: float = Field(
        45.0, ge=0, le=1e6, description="The part of that offset that comes from the L-band transmitter."
    )
    satellite_delay_cycle_ns: float = Field(
        0.0, ge=0, le=1e5, description="Once-per-orbit amplitude of the L-band delay and of the crosslink delay."
    )
    satellite_delay_walk_ns: float = Field(
        0.0, ge=0, le=1e5, description="Random walk of each of those delays over one day."
    )
    station_delay_cycle_ns: float = Field(0.0, ge=0, le=1e5, description="Amplitude of a station's daily cycle.")
    station_bias_ns: float = Field(70.0, ge=0, le=1e6, description="Bias of an uncalibrated station.")
    calibration_ns: float = Field(3.0, ge=0, le=1e6, description="Residual bias of a calibrated station.")
    station_wander_ns: float = Field(12.0, ge=0, le=1e6, description="Error of a station's clock filter.")
    station_wander_time_s: float = Field(12000.0, ge=1, le=1e7, description="Correlation time of that error.")
    downlink_noise_ns: float = Field(
        600.0,
        ge=0,
        le=1e6,
        description="White noise of a sample. `calibrating` starts from this value, and then estimates it.",
    )
    pass_error_ns: float = Field(32.0, ge=0, le=1e6, description="Error that does not average out over a pass.")
    zenith_residual_ns: float = Field(2.0, ge=0, le=1e5, description="Zenith delay left after correction.")
    ionosphere_ns: float = Field(0.0, ge=0, le=1e5, description="Vertical delay left uncorrected, at all hours.")
    ionosphere_daily_ns: float = Field(0.0, ge=0, le=1e5, description="Peak extra delay in the afternoon.")
    onboard_noise_ns: float = Field(1.0, ge=0, le=1e5, description="White noise of an on-board receiver.")
    onboard_wander_ns: float = Field(1.0, ge=0, le=1e5, description="Slowly varying error of that receiver.")
    onboard_wander_time_s: float = Field(1800.0, ge=1, le=1e7, description="Correlation time of that error.")
    onboard_bias_ns: float = Field(3.0, ge=0, le=1e6, description="Constant bias of that receiver.")
    pass_rate_error_ns_per_s: float = Field(0.2, ge=0, le=1e5, description="Error of a pass's phase slope.")
    shortest_pass_s: float = Field(180.0, ge=3, le=900, description="Shorter passes are dropped.")
    pass_gap_s: float = Field(30.0, ge=1, le=600, description="A longer gap in the data ends a pass.")
    clocks: dict[str, ClockFigures] = Field(
        default_factory=dict,
        description="Values of the `clock_…` parameters and `adjustment_size_ns` for single satellites, by SV.",
    )
    integrity: IntegrityAssumptions | None = Field(None, description="Add this section to compute protection levels.")

    @model_serializer(mode="wrap")
    def _integrity_if_given(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key != "integrity" or value is not None}

    @field_validator("clocks", mode="before")
    @classmethod
    def _by_label(cls, given: Any) -> Any:
        return by_sv_label(given)

    def __hash__(self) -> int:
        return hash(tuple(value for key, value in self if key != "clocks"))

    def of_clock(self, sv: str) -> "Assumptions":
        """The assumptions with this satellite's own clock parameters in place of the fleet's."""
        own = self.clocks.get(sv_label(sv))
        return self.model_copy(update={"clocks": {}, **(own.model_dump() if own else {})})


def within_limits(found: dict[str, float]) -> dict[str, float]:
    """Round values for keys of `Assumptions` to three digits, and cap each at its key's upper limit."""
    highest = {key: each.le for key in found for each in Assumptions.model_fields[key].metadata if hasattr(each, "le")}
    return {key: min(float(f"{value:.3g}"), highest[key]) for key, value in found.items()}
