"""The scenario's `clocks` section, including the `record` keys that replay a measured clock."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from estimator.support.settings import Settings
from igps_sim.scenario.fields import TYPE_KEYS, Label, OscillatorType, Sv, figures_of, size

NO_TIME_COLUMN = "none"
_TIME_UNITS = {
    "second": "s", "sec": "s", "millisecond": "ms", "microsecond": "us", "µs": "us", "μs": "us", "nanosecond": "ns",
    "picosecond": "ps", "minute": "min", "hour": "h", "d": "day", "day": "day", "mjd": "day", "jd": "day",
    "sample": "sample",
}  # fmt: skip


class Record(Settings):
    path: str = Field(description="A table of readings, or a RINEX clock, SP3, CGGTTS or Stable32 file.")
    kind: Literal["frequency_hz", "fractional_frequency", "phase_s", "phase_ns"] | None = Field(
        None,
        description="What the readings are. Give it unless the file states it, or the values are clearly in hertz.",
    )
    interval_s: float | None = Field(
        None,
        ge=1e-3,
        le=1e7,
        description="Time between readings. The default is the file's interval. If the file gives none, 1 s is used, "
        "with a warning.",
    )
    satellite: Label | None = Field(
        None, description="The clock to read from a file that has several, such as G05 in a RINEX file."
    )
    column: Label | None = Field(None, description="The column of the readings: a heading, or a number from 1.")
    time_column: Label | None = Field(
        None, description="The column of the times: a heading, a number from 1, or `none` to use no column."
    )
    time_unit: Literal["ps", "ns", "us", "ms", "s", "min", "h", "day", "sample"] | None = Field(
        None, description="The unit of numeric times: `day` or `mjd` for Julian days, `sample` for a row counter."
    )

    @field_validator("time_unit", mode="before")
    @classmethod
    def _in_any_spelling(cls, given: Any) -> Any:
        word = str(given).strip().lower()
        return _TIME_UNITS.get(word) or _TIME_UNITS.get(word.removesuffix("s"), given)

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, data: Any) -> Any:
        return {"path": data} if isinstance(data, str) else data


NOISE_TERMS = ("white_adev_1s", "flicker_adev", "random_walk_adev_1000s")
AdevPoint = tuple[Annotated[float, Field(ge=1e-3, le=1e8)], Annotated[float, Field(ge=1e-19, le=1e-7)]]


class _Measured(Settings):
    type: OscillatorType | None = Field(
        None, description="A named oscillator. It sets the noise, offset and drift that you leave out."
    )
    adev_points: list[AdevPoint] | None = Field(
        None,
        min_length=1,
        max_length=200,
        description="Allan deviations from a data sheet, as [[τ in s, ADEV], ...]. They replace the three noise terms.",
    )
    record: Record | None = Field(None, description="A measured clock to replay, in place of noise and drift.")

    @field_validator("adev_points", mode="before")
    @classmethod
    def _pairs_from_mapping(cls, value: Any) -> Any:
        return list(value.items()) if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.adev_points and self.record:
            raise ValueError("give adev_points or record, not both")
        return self


class Oscillator(_Measured):
    white_adev_1s: float = size(1e-12, "White frequency noise, as ADEV at 1 s. (A)", 1e-7)
    flicker_adev: float = size(2e-12, "Flicker floor. (A)", 1e-8)
    random_walk_adev_1000s: float = size(2e-12, "Random-walk frequency noise, as ADEV at 1,000 s. (A)", 1e-8)
    initial_bias_ns: float = size(1000.0, "Bias at the start. (A)", 1e7)
    frequency_offset: float = size(3e-11, "Fractional frequency at the start. (A)", 1e-7)
    drift_per_day: float = size(1e-11, "Random part of the fractional frequency drift. (A)", 1e-7)
    mean_drift_per_day: float = Field(0.0, ge=-1e-7, le=1e-7, description="Mean drift, which is not random. (A)")

    @model_validator(mode="before")
    @classmethod
    def _from_type(cls, data: Any) -> Any:
        return figures_of(data.get("type")) | data if isinstance(data, dict) else data

    @property
    def inherited(self) -> list[str]:
        """The keys whose value is that of the oscillator's type or, if there is no type, the default."""
        usual = {key: Oscillator.model_fields[key].default for key in TYPE_KEYS} | figures_of(self.type)
        return [key for key, value in usual.items() if getattr(self, key) == value]

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        for term in NOISE_TERMS:
            if (self.adev_points or self.record) and term not in self.inherited:
                raise ValueError(f"{term} has no effect together with adev_points or record. Remove one of them")
        return self


class Override(_Measured):
    """Keys left out follow the fleet."""

    white_adev_1s: float | None = size(None, "Replaces the fleet's value.", 1e-7)
    flicker_adev: float | None = size(None, "Replaces the fleet's value.", 1e-8)
    random_walk_adev_1000s: float | None = size(None, "Replaces the fleet's value.", 1e-8)
    initial_bias_ns: float | None = size(None, "Replaces the fleet's value.", 1e7)
    frequency_offset: float | None = size(None, "Replaces the fleet's value.", 1e-7)
    drift_per_day: float | None = size(None, "Replaces the fleet's value.", 1e-7)
    mean_drift_per_day: float | None = Field(None, ge=-1e-7, le=1e-7, description="Replaces the fleet's value.")
    told: bool | None = Field(
        None, description="Whether the filters know this clock's parameters. By default they do, except for SV 80."
    )
    built_in: bool = Field(False, description="Marks the default override of SV 80, which applies only to Iridium.")

    @property
    def given(self) -> dict[str, Any]:
        """The oscillator's keys that it sets."""
        return {key: value for key, value in self if value is not None and key in Oscillator.model_fields}


class Adjustments(Settings):
    enabled: bool = Field(True, description="Whether clocks are adjusted. `clocks.steering` replaces adjustments.")
    interval_hours: float = Field(
        12.0,
        ge=0.05,
        le=1e5,
        description="Time between scheduled adjustments. Each schedule starts at a random time. (P)",
    )
    threshold_ns: float = Field(
        5000.0, ge=1, le=1e8, description="A clock whose bias exceeds this is adjusted immediately. (A)"
    )
    residual_bias_ns: float = size(100.0, "Bias left after an adjustment. (A)")
    residual_frequency: float = size(2e-11, "Fractional frequency left after an adjustment. (A)", 1e-7)
    told: bool = Field(False, description="Whether the filters receive the commands, and so need not detect them.")
    execution_error_ns: float = size(0.0, "With `told`: the error in executing a commanded step.")
    execution_error_frequency: float = size(0.0, "With `told`: the error in executing a change of frequency.", 1e-7)


class Steering(Settings):
    interval_s: float = Field(100.0, ge=1, le=1e6, description="Time between two commands to a clock.")
    time_constant_s: float | None = Field(
        None, ge=1e-3, le=1e7, description="Time constant of the critically damped loop. The default is the interval."
    )
    delay_s: float = size(0.0, "Time from an estimate until the command computed from it takes effect.", 1e6)
    phase_gain_per_s: float | None = Field(
        None, description="The gain g₁. You can give the two gains instead of the time constant."
    )
    frequency_gain: float | None = Field(
        None, description="The gain g₂. For phase x and frequency y, a command changes the frequency by −(g₁x + g₂y)."
    )
    frequency_resolution: float = size(0.0, "Commands are rounded to multiples of this fractional frequency.", 1e-7)
    execution_error_frequency: float = size(0.0, "Error in executing each command, as a fractional frequency.", 1e-7)
    filter: Label | None = Field(
        None, description="The filter that steers the true clocks. The default is `calibrating`, if it is listed."
    )

    @property
    def gains(self) -> tuple[float, float]:
        """g₁ in 1/s, and g₂. For an interval t, critical damping puts both poles at exp(−t / time constant)."""
        if self.phase_gain_per_s is not None and self.frequency_gain is not None:
            return self.phase_gain_per_s, self.frequency_gain
        ratio = self.interval_s / (self.time_constant_s or self.interval_s)
        return math.expm1(-ratio) ** 2 / self.interval_s, -math.expm1(-2.0 * ratio)

    @model_validator(mode="after")
    def _is_stable(self) -> Self:
        """The poles are the roots of z² − (2 − h − g₂) z + (1 − g₂), with h = g₁t. These are Jury's conditions."""
        given = [gain is not None for gain in (self.phase_gain_per_s, self.frequency_gain)]
        if any(given) and (self.time_constant_s or not all(given)):
            raise ValueError("give either time_constant_s, or both phase_gain_per_s and frequency_gain")
        phase_gain, frequency_gain = self.gains
        total = phase_gain * self.interval_s + 2.0 * frequency_gain
        if phase_gain <= 0.0:
            raise ValueError("the loop is unstable, because it corrects the phase only if phase_gain_per_s is above 0")
        if frequency_gain <= 0.0:
            raise ValueError("the loop is unstable, because it is damped only if frequency_gain is above 0")
        if total >= 4.0:
            raise ValueError(
                "the loop is unstable, because each command overcorrects: phase_gain_per_s × interval_s + "
                f"2 × frequency_gain is {total:.3g}, and must be below 4. Lower the gains, or give time_constant_s"
            )
        return self


UNSTABLE_SV = {"80": Override(flicker_adev=8e-12, random_walk_adev_1000s=8e-12, mean_drift_per_day=2e-9, built_in=True)}


class Clocks(Oscillator):
    relativity: bool = Field(True, description="Whether to include the periodic relativistic term, −2 r·v / c².")
    flattening_relativity: bool = Field(
        False, description="Whether to include the twice-per-orbit relativistic term from the Earth's flattening."
    )
    thermal_frequency: float = size(
        0.0, "Amplitude of the once-per-orbit frequency cycle. The second harmonic is a third as large.", 1e-7
    )
    thermal_scatter: float = size(0.3, "Fraction by which each satellite's cycle differs from the fleet's. (A)", 3)
    frequency_jump: float = size(0.0, "Size of an uncommanded jump in fractional frequency.", 1e-7)
    frequency_jumps_per_day: float = size(1.0, "Mean rate of jumps in each clock. (A)", 100)
    adjustments: Adjustments = Field(default_factory=Adjustments)
    steering: Steering | None = Field(
        None, description="Add this section to steer the clocks from a filter's estimates."
    )
    mix: dict[OscillatorType, Annotated[float, Field(ge=0, le=1)]] = Field(
        default_factory=dict, description="For each type, the fraction of the fleet that has it, spread evenly."
    )
    overrides: dict[Sv, Override] = Field(
        default_factory=dict,
        description="Settings for single clocks, by SV number. On Iridium, SV 80 is less stable by default. (P, A)",
    )

    @field_validator("overrides", mode="before")
    @classmethod
    def _null_is_typical(cls, given: Any) -> Any:
        return {str(sv): {} if own is None else own for sv, own in given.items()} if isinstance(given, dict) else given

    @field_validator("mix")
    @classmethod
    def _fits_the_fleet(cls, mix: dict[str, float]) -> dict[str, float]:
        if (total := sum(mix.values())) > 1.0 + 1e-9:
            raise ValueError(f"the fractions add up to {total:g}, which is more than the whole fleet")
        return mix

    @property
    def execution_walk_density(self) -> float:
        """In ns²/s³. Errors of size σ in commands that are a time t apart are a random walk of frequency, σ²/t."""
        steering = self.steering
        return (1e9 * steering.execution_error_frequency) ** 2 / steering.interval_s if steering else 0.0

    def is_told(self, sv: str) -> bool:
        """Whether the filters know this satellite's own clock parameters in advance."""
        own = self.overrides.get(sv)
        if own is None:
            return True
        if own.told is not None:
            return own.told
        # The values are compared, because release 0.1.0 stored the default without `built_in`.
        return sv not in UNSTABLE_SV or own.given != UNSTABLE_SV[sv].given

    def flown_on(self, iridium: bool) -> Self:
        """Make SV 80 unstable if these are Iridium's own clocks, unless `overrides` names it or is given empty."""
        if not iridium or self.type:
            overrides = {sv: own for sv, own in self.overrides.items() if own != UNSTABLE_SV.get(sv)}
        elif self.overrides or "overrides" not in self.model_fields_set:
            overrides = UNSTABLE_SV | self.overrides
        else:
            overrides = {sv: Override() for sv in UNSTABLE_SV}
        return self.model_copy(update={"overrides": overrides})
