"""The two filters that users name, with their options."""

from typing import ClassVar

from pydantic import Field

from estimator.estimates import Estimates
from estimator.filters.calibrating.smoother import smooth
from estimator.filters.calibrating.stream import Setup, Stream
from estimator.observations import Observations
from estimator.support import limits
from estimator.support.settings import Settings


class CalibratingFilter(Settings):
    """Real-time estimates of every clock, with the hardware biases and link errors beside them."""

    uses_onboard: ClassVar[bool] = True
    uses_samples: ClassVar[bool] = True  # and not passes
    block_s: float = Field(900.0, ge=10, le=1800, description="Longest span between updates of all states.")
    smallest_step_ns: float = Field(25.0, ge=0, le=1e9, description="Smaller steps are followed, not reported.")
    exact_satellites: int | None = Field(
        None, ge=1, le=limits.SATELLITES, description="Once more than this are linked, a faster method takes over."
    )

    def estimate(self, observations: Observations) -> Estimates:
        return Stream(self.setup_for(observations)).feed(observations)

    def setup_for(self, observations: Observations) -> Setup:
        return Setup(
            observations.start_gps_s, float(observations.step_s), observations.assumptions, **self.model_dump()
        )


class SmoothedFilter(CalibratingFilter):
    """The same model after the fact: each estimate uses the whole run."""

    real_time: ClassVar[bool] = False
    exact_satellites: int = Field(limits.SATELLITES, ge=limits.SATELLITES, le=limits.SATELLITES, description="All.")

    def estimate(self, observations: Observations) -> Estimates:
        # The protection level of the real-time estimates does not apply to the smoothed ones.
        assumptions = observations.assumptions.model_copy(update={"integrity": None})
        return smooth(self.setup_for(observations)._replace(assumptions=assumptions), observations)
