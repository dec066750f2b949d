"""The error budget: the contribution of each error source to the bound, and the effect of halving each source."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

from estimator.filters.running import one_blas_thread
from estimator.support.arrays import Floats
from igps_sim.covariance.analysis import AS_GIVEN, Analysis, Bound, refine, without_link_systematics
from igps_sim.covariance.bound import loss_caveats
from igps_sim.covariance.system import ErrorSource, key_of
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario

FORMAT_VERSION = 1
NEGLIGIBLE_GAIN = 0.005  # as a fraction of the bound
_REDUCED_MODEL_TOLERANCE = 0.01  # a reduced model may be used if its bound is within this fraction of the full one
_SYSTEMATIC = (ErrorSource.IN_PLANE_SYSTEMATIC, ErrorSource.CROSS_PLANE_SYSTEMATIC)


class Division(NamedTuple):
    """One value of the bound, divided among the sources. Dictionaries are keyed by source, largest first, and in 2σ."""

    whole_ns: float
    sources: dict[str, float]  # their squares add up to the square of the whole
    halved: dict[str, float]  # the whole with this source alone at half its size

    def share_of(self, source: str) -> float:
        """The source's fraction of the total variance."""
        return (self.sources[source] / self.whole_ns) ** 2

    def summary(self) -> dict[str, Any]:
        return {"bound_2sigma_ns": self.whole_ns, "sources": self.sources, "halved_bound_2sigma_ns": self.halved}


@dataclass(frozen=True)
class Budget:
    """The covariance lower bound, divided among the error sources.

    Dictionaries are keyed by source, with the largest source first. Errors are 2σ values, in ns.
    """

    scenario: Scenario = field(repr=False)
    bound: Bound
    sources: dict[str, float] = field(repr=False)  # their squares add up to the square of the bound
    halved: dict[str, float] = field(repr=False)  # the bound with this source alone at half its size
    keys: dict[str, str] = field(repr=False)  # the scenario key of each source
    _inputs: Inputs = field(repr=False)
    end_of_loss: Division | None = field(default=None, repr=False)  # the same at the end of a loss of the reference
    _caveats: dict[str, Any] | None = field(default=None, repr=False)

    @property
    def _average(self) -> Division:
        return Division(self.bound.bound_2sigma_ns, self.sources, self.halved)

    @property
    def _leading(self) -> Division:
        """A loss of the reference is judged by its end, and not by the average over the run."""
        return self.end_of_loss or self._average

    def summary(self) -> dict[str, Any]:
        """The content of budget.json."""
        bound = self.bound
        return {
            "format_version": FORMAT_VERSION,
            **self._average.summary(),
            "keys": self.keys,
            "worst_time_s": bound.worst_time_s,
            "worst_2sigma_ns": bound.worst_2sigma_ns,
            "end_of_loss": self.end_of_loss and {"time_s": bound.end_of_loss_time_s, **self.end_of_loss.summary()},
            "loss_caveats": self._caveats,
            "left_out": list(bound.left_out),
            "resolved": bound.resolved,
            "time_s": bound.time_s.tolist(),
            "by_time_2sigma_ns": bound.by_time_2sigma_ns.tolist(),
        }


def budget_checked(scenario: Scenario, inputs: Inputs, on_stage: Callable[[str], None] = lambda stage: None) -> Budget:
    with one_blas_thread():
        on_stage("Computing each source's contribution")
        geometry = geometry_of(scenario, inputs)
        whole = Analysis(scenario, geometry, inputs)
        divided = whole.divide()
        refined = refine(whole, divided)
        if refined.analysis is not whole:
            whole = refined.analysis
            divided = whole.divide()
        bound = refined.bound
        at_end = whole.divide(at_end_of_loss=True) if whole.loss else None
        on_stage("Halving each source")
        halving = _Halving(whole, Analysis(without_link_systematics(scenario), geometry, inputs, whole.nodes), bound)
        average = halving.division(attrgetter("bound_2sigma_ns"), divided.parts_ns2)
        end_of_loss = at_end and halving.division(attrgetter("end_of_loss_2sigma_ns"), at_end.parts_ns2)
    names = [*average.sources, *(end_of_loss.sources if end_of_loss else ())]
    keys = {name: key_of(ErrorSource[name.upper()], scenario) for name in names}
    caveats = loss_caveats({None: scenario.model_copy(update={"requirement_on": "signal"})} if at_end else {}, inputs)
    return Budget(scenario, bound, average.sources, average.halved, keys, inputs, end_of_loss, caveats)


class _Halving:
    """Computes the bound with each source halved. The optimal gains change, so each needs a new forward sweep.

    Most states are the links' systematic errors. Where those hardly matter, the change is found without them.
    """

    def __init__(self, whole: Analysis, smaller: Analysis, bound: Bound) -> None:
        self._whole = whole
        self._smaller = smaller
        self._bound = bound
        self._smaller_bound = smaller.bound()
        self._with_halved = cache(_with_halved)

    def division(self, figure: Callable[[Bound], float], parts_ns2: Floats) -> Division:
        """`figure` picks one value of the bound, and `parts_ns2`, (source,), are the contributions to its variance."""
        ranked = sorted((each for each in ErrorSource if parts_ns2[each] > 0.0), key=lambda each: -parts_ns2[each])
        return Division(
            figure(self._bound),
            sources={each.name.lower(): 2.0 * math.sqrt(parts_ns2[each]) for each in ranked},
            halved={each.name.lower(): self._halved_ns(figure, each, 4.0 * parts_ns2[each]) for each in ranked},
        )

    def _halved_ns(self, figure: Callable[[Bound], float], source: ErrorSource, square_ns2: float) -> float:
        whole_ns = figure(self._bound)
        smaller_ns = figure(self._smaller_bound)
        # The variance is concave in a source's variance, and convex in its inverse. So halving the source
        # removes between 3/4 of its contribution, as it would with fixed gains, and three times its contribution.
        if 3.0 * square_ns2 < 2.0 * NEGLIGIBLE_GAIN * whole_ns**2:
            return math.sqrt(whole_ns**2 - 0.75 * square_ns2)
        if source in _SYSTEMATIC or smaller_ns < (1.0 - _REDUCED_MODEL_TOLERANCE) * whole_ns:
            return figure(self._with_halved(self._whole, source))
        return whole_ns * figure(self._with_halved(self._smaller, source)) / smaller_ns


def _with_halved(analysis: Analysis, source: ErrorSource) -> Bound:
    scale = AS_GIVEN.copy()
    scale[source] = 0.25
    return analysis.bound(scale=scale)
