"""Known clock commands: they are removed from the measurements, and restored to the estimates.

A command at the time t₀ steps a clock's phase by s and its frequency by r, and so adds s + r (t − t₀) to the clock
from t₀ on. Without that known part, the measurements are those of a free-running clock. Any filter can estimate that
clock, and its error is the same as if there had been no commands (the separation principle).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from estimator.estimates import Estimates
from estimator.observations import CommandRow, Commands, Crosslinks, Observations, Onboard
from estimator.support.arrays import Floats, Ints

SAME_INSTANT_S = 5e-5  # times that are closer than this differ only by rounding
_KEPT_S = 3600.0  # longer than any block, so that a late downlink still finds the commands around it
_Table = TypeVar("_Table", Crosslinks, Onboard)


class CommandEffect:
    """The phase and the frequency that commands have added to each clock.

    With sums over a satellite's commands up to and including the time t:

        frequency = Σ r            phase = Σ (s − r t₀) + t Σ r
    """

    def __init__(self, commands: Commands) -> None:
        order = np.lexsort([commands.time_s, commands.satellite])
        satellite, time_s, rate = commands.satellite[order], commands.time_s[order], commands.rate_ns_per_s[order]
        # NumPy orders complex numbers by their real part first, so one binary search serves all satellites.
        self._keys = satellite + 1j * (time_s - SAME_INSTANT_S)
        terms = np.column_stack([commands.step_ns[order] - rate * time_s, rate])
        sums = [own.cumsum(axis=0) for own in np.split(terms, np.flatnonzero(np.diff(satellite)) + 1)]
        # The first row stands for a time before a satellite's first command.
        self._sums = np.concatenate([np.zeros((1, 2)), *sums]).T.copy()
        self._satellite = np.append(-1, satellite)

    def at(self, time_s: Floats, satellite: Ints) -> tuple[Floats, Floats]:
        """The phase in ns and the frequency in ns/s. The two arguments are broadcast against each other."""
        row = np.searchsorted(self._keys, satellite + 1j * time_s, side="right")
        row *= self._satellite[row] == satellite
        rate_ns_per_s = self._sums[1, row]
        return self._sums[0, row] + rate_ns_per_s * time_s, rate_ns_per_s

    def phase_ns(self, time_s: Floats, satellite: Ints) -> Floats:
        return self.at(time_s, satellite)[0]

    def on_grid(self, time_s: Floats, satellites: int) -> tuple[Floats, Floats]:
        """The phase and the frequency of all satellites, as (time, satellite)."""
        return self.at(time_s[:, None], np.arange(satellites))


def shift_measurements(observations: Observations, commands: Commands, sign: float) -> Observations:
    """Adds the effect of the commands to every measurement if `sign` is 1, and removes it if `sign` is −1."""
    effect = CommandEffect(commands)
    links, downlinks, onboard = observations.crosslinks, observations.downlinks, observations.onboard
    ends = [(links.satellite_a, sign), (links.satellite_b, -sign)]
    shift_ns = -sign * effect.phase_ns(downlinks.time_s, downlinks.satellite)  # a residual is minus the clock
    phase_ns = None if downlinks.phase_ns is None else downlinks.phase_ns + shift_ns
    return replace(
        observations,
        crosslinks=_shifted(links, ends, effect, observations.time_s),
        downlinks=replace(downlinks, residual_ns=downlinks.residual_ns + shift_ns, phase_ns=phase_ns),
        onboard=onboard and _shifted(onboard, [(onboard.satellite, sign)], effect, observations.time_s),
    )


def _shifted(table: _Table, ends: list[tuple[Ints, float]], effect: CommandEffect, time_s: Floats) -> _Table:
    """Each item of `ends` gives a satellite for each column of the table, and the sign of its clock there."""

    def shift_ns(sampled_s: Floats, column: Ints | slice) -> Floats:
        return np.sum([sign * effect.phase_ns(sampled_s, satellite[column]) for satellite, sign in ends], axis=0)

    cells_ns = shift_ns(time_s[:, None] - (0.0 if table.age_s is None else table.age_s), slice(None))
    measured = {name: getattr(table, name, None) for name in ("offset_ns", "uwp_ns")}
    if earlier := table.earlier:
        earlier_ns = shift_ns(time_s[earlier.epoch] - earlier.age_s, earlier.column)
        earlier = replace(earlier, offset_ns=earlier.offset_ns + earlier_ns)
    return replace(table, earlier=earlier, **{name: ns + cells_ns for name, ns in measured.items() if ns is not None})


def shift_estimates(estimates: Estimates, observations: Observations, sign: float) -> Estimates:
    """Restores the commands of `observations` to the estimates if `sign` is 1, and removes them if `sign` is −1."""
    if observations.commands is None:
        return estimates
    phase_ns, added_rate = CommandEffect(observations.commands).on_grid(observations.time_s, estimates.bias_ns.shape[1])
    rate = None if estimates.rate_ns_per_s is None else estimates.rate_ns_per_s + sign * added_rate
    return replace(estimates, bias_ns=estimates.bias_ns + sign * phase_ns, rate_ns_per_s=rate)


def without_commands(observations: Observations) -> Observations:
    """The observations of the free-running clocks, which are what a filter receives.

    A command that may have been executed with an error stays in the list, with a size of zero and with its 1σ values.
    """
    commands = observations.commands
    if commands is None:
        return observations
    uncertain = commands.select(commands.is_uncertain)
    zeros = np.zeros(len(uncertain.time_s))
    remaining = replace(uncertain, step_ns=zeros, rate_ns_per_s=zeros) if len(zeros) else None
    return replace(shift_measurements(observations, commands, -1.0), commands=remaining)


class CommandLog:
    """The commands of a filter that runs on indefinitely. Satellites are known by label, and times are GPS seconds."""

    def __init__(self, rows: Iterable[Sequence] = ()) -> None:
        self.rows = {(row.sv, row.gps_s): row for row in map(CommandRow._make, rows)}

    def add(self, rows: Iterable[CommandRow], done_gps_s: float) -> int:
        """Returns the number of rows that are too late, which are those before the last epoch that is done.

        The filter has already taken the effect of a late command for an unlogged adjustment, so to remove the command
        now would count it twice. A repeated row counts once, and a new row replaces one that is not yet in force.
        A new command at the last epoch itself was computed from that epoch's estimates, so it acts just after it.
        """
        late = 0
        merged_until_s = {sv: gps_s for sv, gps_s in sorted(self.rows) if gps_s < done_gps_s - _KEPT_S}
        for row in rows:
            row = row._replace(gps_s=round(row.gps_s, 6))
            just_after = row._replace(gps_s=round(row.gps_s + 2.0 * SAME_INSTANT_S, 6))
            known = self.rows.get((row.sv, row.gps_s)) or self.rows.get((row.sv, just_after.gps_s))
            if row.gps_s > done_gps_s + SAME_INSTANT_S:
                self.rows[row.sv, row.gps_s] = row
            elif row.gps_s > done_gps_s - SAME_INSTANT_S and not known:
                self.rows[row.sv, just_after.gps_s] = just_after
            elif row.gps_s > merged_until_s.get(row.sv, -np.inf):  # an older one cannot be told from a repeat
                late += known not in (row, just_after)
        return late

    def compact(self, done_gps_s: float) -> None:
        """Replaces each satellite's old commands by one command that has the same effect afterwards."""
        merged: dict[str, CommandRow] = {}
        for key in sorted(key for key in self.rows if key[1] < done_gps_s - _KEPT_S):
            row = self.rows.pop(key)
            if sofar := merged.get(row.sv):
                step_ns = sofar.step_ns + sofar.rate_ns_per_s * (row.gps_s - sofar.gps_s) + row.step_ns
                row = row._replace(step_ns=step_ns, rate_ns_per_s=sofar.rate_ns_per_s + row.rate_ns_per_s)
            merged[row.sv] = row
        self.rows |= {(row.sv, row.gps_s): row for row in merged.values()}

    def numbered(self, numbers: Mapping[str, int], start_gps_s: float) -> Commands | None:
        """The commands of the satellites that have a number, with times counted from `start_gps_s`."""
        rows = [(numbers[row.sv], *row[1:]) for row in self.rows.values() if row.sv in numbers]
        if not rows:
            return None
        satellite, gps_s, *sizes = np.array(rows).T
        return Commands(gps_s - start_gps_s, satellite.astype(np.int64), *sizes)


def command_rows(observations: Observations) -> list[CommandRow]:
    """In order of time."""
    if (commands := observations.commands) is None:
        return []
    labels = [observations.satellites[index] for index in commands.satellite]
    columns = commands.time_s + observations.start_gps_s, commands.step_ns, commands.rate_ns_per_s, *commands.sigmas
    rows = map(CommandRow, labels, *(np.asarray(column, float).tolist() for column in columns))
    return sorted(rows, key=lambda row: row.gps_s)
