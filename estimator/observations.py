"""Everything that a filter is given."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from estimator.assumptions import Assumptions
from estimator.measurements import Crosslinks, Downlinks, Earlier, Onboard
from estimator.passes import Passes, find_passes
from estimator.relativity import Relativity
from estimator.support.arrays import Floats
from estimator.support.brief import brief_repr

_Table = TypeVar("_Table", Crosslinks, Onboard)


@dataclass(frozen=True)
class Observations:
    """Reduced measurements on a grid of epochs. Arrays are read-only, as filters share them."""

    start_gps_s: float  # the first epoch, in seconds of GPS time from 1980-01-06
    step_s: float
    satellites: tuple[str, ...]
    stations: tuple[str, ...]
    calibrated: tuple[str, ...]  # stations whose hardware bias has been measured and removed
    crosslinks: Crosslinks
    downlinks: Downlinks
    assumptions: Assumptions = field(default_factory=Assumptions)
    onboard: Onboard | None = None
    relativity: Relativity | None = None  # still in the measurements; None if it is not, or is not known
    defaults: str | None = None  # "iridium" or "gnss", if a folder left assumptions to that system's defaults
    passes: Passes = field(init=False)

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        _lock(self.crosslinks)
        _lock(self.downlinks)
        for record in filter(None, (self.onboard, self.relativity)):
            _lock(record)
        object.__setattr__(self, "passes", find_passes(self.downlinks, self.assumptions, self.step_s))
        _lock(self.passes)

    @property
    def time_s(self) -> Floats:
        """(epoch,) seconds from the first epoch."""
        return np.arange(len(self.crosslinks.offset_ns)) * self.step_s

    def until(self, epoch: int) -> "Observations":
        """What had been measured by `epoch`. A real-time filter gives the same estimates from it."""
        samples = {column.name: getattr(self.downlinks, column.name) for column in fields(self.downlinks)}
        past = self.downlinks.time_s <= epoch * self.step_s
        return replace(
            self,
            crosslinks=between_epochs(self.crosslinks, 0, epoch + 1),
            downlinks=Downlinks(**_select(samples, past)),
            onboard=self.onboard and between_epochs(self.onboard, 0, epoch + 1),
        )


def between_epochs(table: _Table, first: int, stop: int) -> _Table:
    """The epochs from `first` up to `stop`, counted afresh from zero."""
    by_epoch = {name: getattr(table, name, None) for name in ("offset_ns", "uwp_ns", "arc", "age_s")}
    earlier = table.earlier
    if earlier is not None:
        kept = (earlier.epoch >= first) & (earlier.epoch < stop)
        earlier = Earlier(**_select(vars(earlier) | {"epoch": earlier.epoch - first}, kept))
    return replace(table, earlier=earlier, **_select(by_epoch, slice(first, stop)))


def _select(arrays: dict[str, Any], rows: Any) -> dict[str, Any]:
    return {name: array[rows] for name, array in arrays.items() if array is not None}


def _lock(record: Any) -> None:
    for column in fields(record):
        value = getattr(record, column.name)
        if isinstance(value, Earlier):
            _lock(value)
        elif value is not None:
            value.flags.writeable = False
