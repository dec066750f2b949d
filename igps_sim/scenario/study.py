"""The scenario's `study` section."""

import itertools
import json
import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from estimator.support import limits
from estimator.support.settings import Settings
from igps_sim.scenario.fields import Label

_HIGHEST_PRICE = 1e15


class Distribution(Settings):
    uniform: tuple[float, float] | None = Field(None, description="[lowest, highest]")
    log_uniform: tuple[float, float] | None = Field(None, description="[lowest, highest], both above zero")
    normal: tuple[float, float] | None = Field(None, description="[mean, σ]")
    choice: list[Any] | None = Field(None, min_length=1, description="Values, equally likely.")

    @model_validator(mode="after")
    def _is_one(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("give exactly one of uniform, log_uniform, normal and choice")
        low, high = self.uniform or self.log_uniform or (0.0, 0.0)
        if low > high or (self.log_uniform and low <= 0.0):
            raise ValueError("give [lowest, highest]. For log_uniform, both must be above zero")
        if self.normal and self.normal[1] < 0.0:
            raise ValueError("σ cannot be negative")
        return self


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


class Study(Settings):
    method: Literal["trials", "covariance"] = Field(
        "trials", description="With covariance, each case gets its covariance lower bound, and nothing is simulated."
    )
    trials: int = Field(100, ge=1, le=limits.TRIALS, description="The number of trials in each case.")
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(
        default_factory=dict,
        description="Maps each dotted key to a list of values. Every combination of values is a case.",
    )
    cases: dict[Label, dict[str, Any] | None] = Field(
        default_factory=dict,
        description="Maps each case's name to {dotted key: value}. Each case is combined with the whole sweep.",
    )
    draw: dict[str, Distribution] = Field(
        default_factory=dict,
        description="Maps each dotted key to a distribution, from which every trial draws a value.",
    )
    solve: dict[str, tuple[float, float]] = Field(
        default_factory=dict,
        description="Maps one dotted key to [lowest, highest]. The study finds where the requirement is just met.",
    )
    costs: dict[str, float | dict[str, float]] = Field(
        default_factory=dict, description="Maps each dotted key to its price per unit, or to {value: price}."
    )

    @field_validator("costs", mode="before")
    @classmethod
    def _are_prices(cls, costs: Any) -> Any:
        """Validated here, because pydantic would report an error for each type of the union. Table keys become text."""
        if not isinstance(costs, dict):
            return costs
        for key, price in costs.items():
            for each in price.values() if isinstance(price, dict) else [price]:
                if isinstance(each, bool) or not isinstance(each, int | float) or not 0 <= each <= _HIGHEST_PRICE:
                    raise ValueError(
                        f"{key}: a price is a number from 0 to {_HIGHEST_PRICE:g}. Give the key a price per unit, or "
                        "a price for each of its values, as in {ocxo: 0, rubidium: 30}"
                    )
        return {
            key: {_as_text(value): each for value, each in price.items()} if isinstance(price, dict) else price
            for key, price in costs.items()
        }

    @property
    def count(self) -> int:
        """The number of cases."""
        return max(len(self.cases), 1) * math.prod(map(len, self.sweep.values()))

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        try:
            self.model_dump(mode="json")
        except ValueError:
            raise ValueError(
                "a study can vary only values that can be written in YAML. List filter objects under `filters`"
            ) from None
        self._check_solve()
        self._check_costs()
        cases = self.count
        if self.method == "covariance" and self.draw:
            raise ValueError(
                "a study by covariance has no trials, so it cannot draw random values. Put those keys under `sweep`"
            )
        if cases > limits.CASES:
            raise ValueError(f"this makes {cases:,} cases, and the limit is {limits.CASES:,}")
        if cases * self.trials > limits.TRIALS:
            raise ValueError(f"this makes {cases * self.trials:,} trials in all, and the limit is {limits.TRIALS:,}")
        return self

    def _check_costs(self) -> None:
        if not self.costs:
            return
        if self.solve:
            raise ValueError(
                "`costs` compares the cases of a sweep, but `solve` chooses its own cases. Leave out one of them"
            )
        for key in [*self.sweep, *self.draw, *(key for values in self.cases.values() for key in values or ())]:
            if key.startswith("requirement"):
                raise ValueError(f"`costs` compares designs for one requirement, so {key} cannot be varied")
        for key, drawn in itertools.product(self.costs, self.draw):
            if f"{key}.".startswith(f"{drawn}."):
                raise ValueError(
                    f"costs: {key} is drawn for each trial, so a case has no single cost. Put the key under `sweep`"
                )

    def _check_solve(self) -> None:
        if len(self.solve) > 1:
            raise ValueError(
                "`solve` finds the value of one key. Give the other keys fixed values, or sweep them in another study"
            )
        if self.solve and (self.sweep or self.cases):
            raise ValueError(
                "`solve` chooses its own cases. Leave out `sweep` and `cases`, or run a separate study for each case"
            )
        if self.solve and any(key.startswith("requirement") for key in self.draw):
            raise ValueError("`solve` needs one requirement for all trials, so the requirement cannot be under `draw`")
        for key, (low, high) in self.solve.items():
            if low >= high:
                raise ValueError(f"solve: {key}: give [lowest, highest], with the first below the second")
