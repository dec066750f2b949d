"""The contents of state.npz, in format version 5. The stored names are fixed, but the filter's attributes may change.

A table with `columns` is stored as one array per column, named `table.column`. Axes with the same name have the same
length. A column that holds an index or an enum names its axis after a colon, with `?` if it may also be −1.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from estimator.assumptions import Assumptions
from estimator.support import limits
from estimator.support.settings import Settings

FORMAT_VERSION = 5
_Number = Annotated[int, Field(ge=0, le=10**7)]


class StoredSetup(Settings):
    start_gps_s: float | None = Field(ge=-1e10, le=1e10)  # None before the first data
    step_s: float = Field(gt=0, le=limits.STEP_S)
    assumptions: Assumptions
    block_s: float = Field(ge=10, le=1800)
    smallest_step_ns: float = Field(ge=0)
    exact_satellites: int | None = Field(ge=1)


class Header(Settings):
    """The array `header`, as JSON in UTF-8. Each label is paired with its number, in order of arrival."""

    format_version: int
    written_by: str
    setup: StoredSetup
    calibrated: list[str]
    satellites: list[tuple[str, _Number]]
    stations: list[tuple[str, _Number]]
    channels: list[tuple[tuple[int, int, int, int], _Number]]  # ends, kind, and whether it is cross-plane
    announced: list[tuple[int, str, str]]
    # Each as a CommandRow. The entry is left out if there are none.
    commands: list[tuple[str, float, float, float, float, float]] = Field(default_factory=list)


class StoredTable(NamedTuple):
    name: str
    attribute: str  # its path from a Stream, in which `~` stands for the Kalman filter
    axes: str = ""  # the names of its axes; empty for a single number
    columns: str = ""
    index_of: str = ""  # for a table without columns, the axis that its values index

    def column_axes(self) -> dict[str, str]:
        """The axis that each column indexes, which is empty for most."""
        return {name: axis for name, _, axis in (column.partition(":") for column in self.columns.split())}


_DOWNLINK = "station:station satellite:satellite time_s residual_ns phase_ns holdover_ns obliquity sigma_ns"
_SOURCE = "channel:channel? carrier:channel? arc first last patience value_ns changes repeats run"
# The axis of each family's members. The table of any other family ends at the highest member that has had states.
_MEMBERS = {"clock": "satellite", "network": "satellite", "offset": "satellite", "station": "station"}
_MEMBERS |= {"atmosphere": "one"}
FAMILIES = (*_MEMBERS, "in_plane", "cross_plane", "receiver", "ambiguity", "track")
FAMILIES += ("transmitter_ramp", "station_ramp", "channel_ramp")

# A source is a link or a receiver, as the index numbers them. A channel is as in the filter's model.py.
TABLES = (
    StoredTable("epoch", "~.epoch"),
    StoredTable("relativity", "relativity", "satellite cosine three"),
    StoredTable("inbox.samples", "inbox.samples", "waiting", "epoch time value_ns arc channel:source"),
    StoredTable("inbox.downlinks", "inbox.downlinks", "waiting_downlink", _DOWNLINK),
    StoredTable("inbox.taken", "inbox.taken", "taken_downlink", _DOWNLINK),
    StoredTable("heard.hours", "index.busy_hours"),
    StoredTable("heard.last_hour", "index.last_hour"),
    StoredTable("heard.satellites", "index.satellites.last_seen", "satellite"),
    StoredTable("heard.stations", "index.stations.last_seen", "station"),
    StoredTable("heard.sources", "index.channels.last_seen", "source"),
    # The states and the channels
    StoredTable("large_fleet", "~.layout.large_fleet"),
    StoredTable(
        "states",
        "~.layout.states",
        "state",
        "prior walk density ratio weight shape:shape factor:factor process:process? pool:pool allocated measured",
    ),
    *(
        StoredTable(
            f"members.{name}", f"~.layout.members.{name}", f"{_MEMBERS.get(name, name)} {name}_term", "", "state"
        )
        for name in FAMILIES
    ),
    StoredTable(
        "channels",
        "~.layout.channels",
        "channel",
        "a:satellite b:satellite? kind:kind station:station? owner:channel first latest last interval turn patience "
        "count time_sum failures miss_ns2 open",
    ),
    StoredTable("sources.ends", "~.sampler.ends", "source three"),
    StoredTable("sources", "~.sampler.links", "source", _SOURCE),
    StoredTable("pairs", "~.sampler.pairs", "station satellite", _SOURCE),
    StoredTable("elevation_mean", "~.sampler.elevation_mean", "two"),
    StoredTable(
        "clocks",
        "~.clocks",
        "satellite",
        "assumed_step_ns2 step_ns2 rate_ns2_per_s2 steps_per_epoch datum:datum? checked heard rejected monitored",
    ),
    StoredTable("holdover_ns", "~.holdover_ns", "station"),
    # The estimate at the last update
    StoredTable("mean", "~.estimate.mean", "state"),
    StoredTable("covariance.dense", "~.estimate.covariance.dense", "place place"),
    StoredTable("covariance.place", "~.estimate.covariance.place", "state", index_of="place"),
    StoredTable("covariance.local", "~.estimate.covariance.local", "state term"),
    StoredTable("covariance.block", "~.estimate.covariance.block", "state", index_of="state"),
    StoredTable("covariance.term", "~.estimate.covariance.term", "state", index_of="term"),
    StoredTable("covariance.weight", "~.estimate.covariance.weight", "state"),
    StoredTable("covariance.uncentred", "~.estimate.covariance.uncentred", "state"),
    StoredTable("ensembles.noise_ns2", "~.estimate.ensembles._noise_ns2", "weighed_satellite"),
    # The estimated noise parameters
    StoredTable("pools", "~.noise.pools", "pool", "ratio weight"),
    StoredTable("levels", "~.levels", "level", "ratio weight assumed_ns2 variance_ns2 found expected"),
    StoredTable("outliers", "~.outliers", "kind", "samples count log_ns2"),
    # The open faults
    StoredTable(
        "cases",
        "~.bank.table",
        "candidate",
        "part:part member after onset log_odds step_ns2 ramp_ns2 adjustment_ns2 probability square serial cluster "
        "told:three accepted counted absorbed",
    ),
    StoredTable("cases.effects", "~.bank.effects", "state column"),
    StoredTable("cases.evidence", "~.bank.evidence", "evidence_row evidence_column"),
    StoredTable("cases.mean", "~.bank.mean", "column"),
    StoredTable("cases.covariance", "~.bank.covariance", "column column"),
    StoredTable("cases.rivals", "~.bank.rivals", "rival column"),
    StoredTable("cases.rival_weights", "~.bank.rival_weights", "rival"),
    StoredTable("cases.tested", "~.bank.tested"),
    StoredTable("cases.opened", "~.bank.opened"),
    # The open block
    StoredTable("start", "~.start"),
    StoredTable(
        "samples",
        "~.samples",
        "sample",
        "epoch time value_ns stated_ns2 variance_ns2 factors patience scatter_ns2 count channel:channel level:level "
        "status:three",
    ),
    StoredTable(
        "tracking",
        "~.channel_stats",
        "channel",
        "count time innovation_ns predicted_ns2 total_ns2 moved_ns2 with_ends_ns2 gate_ns2 with_group_ns2 static_ns2 "
        "unshared_ns2 mean_ns mean_ns2 lag_ns recent_ns recent_ns2 weight untested tested held:held held_ns2 "
        "repeated failed urgent wanted",
    ),
    StoredTable("with_last", "~.with_last", "channel slot"),
    StoredTable(
        "followed",
        "~.satellite_stats",
        "satellite",
        "time variance_ns2 seen_ns2 first_ns2 grown_ns2 floor_ns2 blind_ns2 started linked",
    ),
    StoredTable("loss", "~.loss", "one"),
)
# The columns whose fields have other names in the filter.
_RENAMED_COLUMNS = {
    "patience": "max_gap",
    "told": "reported",
    "heard": "last_downlink",
    "turn": "update_interval",
    "blind_ns2": "worst_gate_ns2",
    "seen_ns2": "observable_ns2",
    "wanted": "needs_test",
    "urgent": "test_requested",
}
# The lengths of these axes follow from the setup, so they equal those of a new filter.
FIXED_AXES = {"one", "two", "three", "kind", "pool", "term", *(f"{name}_term" for name in FAMILIES)}


def field_of(column: str) -> str:
    """The field of the filter's records that holds a stored column."""
    return _RENAMED_COLUMNS.get(column, column)


def require_within(name: str, values: ArrayLike, low: ArrayLike, stop: ArrayLike) -> None:
    if not np.all(np.greater_equal(values, low) & np.less(values, stop)):
        raise ValueError(f"{name} is out of range")
