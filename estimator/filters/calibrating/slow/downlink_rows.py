"""A block's downlink samples as measurements: normal points, each a mean over a short part of a track.

A track's points share its error, in however many blocks they fall.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.samples import RESOLUTION_NS, Kind
from estimator.filters.calibrating.model.sources import SIGNAL_FAMILIES
from estimator.filters.calibrating.slow.downlink_noise import band_of, believable
from estimator.filters.calibrating.slow.equations import Equations, blank_rows
from estimator.filters.calibrating.slow.normal_points import Grid, add_clocks, normal_points
from estimator.filters.calibrating.slow.tracks import Sorted, Tracks
from estimator.support.arrays import Flags, Floats, Ints

_MIDDLE_TILT_SHARE = 0.1  # of the tilt's rms: what is left of it in a whole pass's mean
_SHELL_MEAN, _SHELL_RMS = 1.8, 0.55  # of the ionosphere's mapping, over a sky above 10°
_HOLDOVER_DECAY = 0.15  # a holdover error is correlated with its past by the ratio of their σ to this power


class DownlinkRows(NamedTuple):
    row: Ints
    guessed_ns2: Floats  # its white noise, where that is only assumed


class Context(NamedTuple):
    """What the rest of the filter knows that bears on downlinks."""

    blind: Floats  # (span, 3) satellite, from and to in s: its clock may have stepped at any time in between
    cuts_s: Floats  # no mean is taken across these times
    white_ns2: float  # for stations that have not shown theirs
    holdover_ns: Floats  # (station,) when it was last seen; this is brought up to date
    between_ns2: Floats  # (satellite,) how far a clock strays from the line between two epochs
    unwatched: Flags  # (satellite,) whether only downlinks have ever measured it
    clock_ns: Floats | None  # (epoch, satellite) a part of each clock that is known elsewhere
    clock_ns2: Floats  # (satellite,) the slow error of that


def add_downlinks(equations: Equations, tracks: Tracks, samples: np.ndarray, context: Context) -> DownlinkRows:
    model = equations.model
    grid = Grid(equations.start * model.step_s, model.step_s, equations.span)
    end_s = grid.start_s + grid.span * grid.step_s
    block = tracks.sort(model, samples, len(context.clock_ns2), end_s, context.white_ns2)
    samples = block.samples
    if context.clock_ns is not None:
        add_clocks(samples, context.clock_ns, grid)
    edges, usable = _edges(block, model.point_s, context)
    sigma_ns = samples["sigma_ns"].copy()
    learnt_ns2 = tracks.noise.variance_ns2(context.white_ns2).ravel()[band_of(samples)]
    white_ns2 = np.where(sigma_ns > 0.0, sigma_ns**2, learnt_ns2)
    kept = usable & believable(samples["time_s"].copy(), samples["residual_ns"].copy(), white_ns2, edges)

    points, weights = normal_points(samples, "residual_ns", kept / white_ns2, block.track, edges, grid)
    mean_ns2 = 1.0 / points["weight"]
    row = _add_points(equations, tracks, points, weights, mean_ns2, context, phase=False)
    phased = usable & np.isfinite(samples["phase_ns"])
    if phased.any():
        _add_phase(
            equations, tracks, *normal_points(samples, "phase_ns", 1.0 * phased, block.track, edges, grid), context
        )
    _renew_holdover(equations, points, context.holdover_ns)
    _end_tracks(equations, *tracks.close(points, block.ended))
    for family in ("track", "ripple", "carrier"):
        equations.end(family, block.ended)
    guessed = ~(tracks.noise.found()[points["station"]] | (points["stated"] > 0.0))
    return DownlinkRows(row, guessed * mean_ns2)


def _edges(block: Sorted, point_s: float, context: Context) -> tuple[Ints, Flags]:
    """Between the samples of one normal point and the next, and which samples can be used."""
    time_s = block.samples["time_s"].copy()
    satellite = block.samples["satellite"].copy()
    stretch = np.floor(time_s / point_s) + context.cuts_s.searchsorted(time_s, "right")
    starts = np.ones(len(time_s) + 1, bool)
    starts[1:-1] = (block.track[1:] != block.track[:-1]) | (stretch[1:] != stretch[:-1])
    usable = np.ones(len(time_s), bool)
    heard = np.bincount(satellite, minlength=len(context.unwatched)) > 0
    for blind, from_s, to_s in context.blind[heard[context.blind[:, 0].astype(int)]].tolist():
        own = np.flatnonzero(satellite == int(blind))
        side = (time_s[own] > from_s).astype(int) + (time_s[own] >= to_s)
        starts[own[1:]] |= side[1:] != side[:-1]
        usable[own] &= side != 1
    return np.flatnonzero(starts), usable


def _add_points(
    equations: Equations,
    tracks: Tracks,
    points: np.ndarray,
    weights: Floats,
    white_ns2: Floats,
    context: Context,
    phase: bool,
) -> Ints:
    """The downlink equation of model/sources.py. Phase feels the ionosphere with the other sign, and no multipath."""
    model = equations.model
    station, satellite, track = (points[name] for name in ("station", "satellite", "track"))
    rows = blank_rows(len(points))
    rows["minus"] = satellite
    rows["station"] = station
    rows["track"] = 2 * track + phase
    rows["count"] = points["count"]
    for name, column in (("first", "first_s"), ("mean", "time_s"), ("last", "last_s")):
        rows[name] = points[column] / model.step_s - equations.start
    lasted_s = _lasted_s(points, model.step_s)
    # An error that has no state is noise, so large that a track's points cannot average it away.
    stateless_ns2 = context.clock_ns2[satellite] * np.maximum(model.pass_s / 2.0 / lasted_s, 1.0)
    stateless_ns2 += context.between_ns2[satellite] * model.step_s / lasted_s
    row = equations.measure(points["value_ns"], np.maximum(white_ns2 + stateless_ns2, RESOLUTION_NS**2), rows, weights)

    equations.introduce("clock", satellite, diffuse=True)
    everyone = np.zeros(len(row), np.int64)
    shell = -points["shell"] if phase else points["shell"]
    for family in ("clock", *SIGNAL_FAMILIES):
        equations.add(family, row, satellite, -1.0)
    equations.add("station", row, station)
    equations.add("wander", row, station)
    equations.add("daily", row, station)
    equations.add("ripple", row, track)
    equations.add("troposphere", row, station, points["obliquity"])
    equations.add("shared_troposphere", row, everyone, points["obliquity"])
    equations.add("ionosphere", row, station, shell)
    equations.add("shared_ionosphere", row, everyone, shell)
    held = points["holdover_ns"] > 0.0
    equations.add("holdover", row[held], station[held], points["holdover_ns"][held])
    age_s = tracks.age_s(track, points["time_s"])
    if not phase:
        sighted = points["sighted"] > 0.5
        bows = tracks.centred(np.where(sighted, (shell - _SHELL_MEAN) / _SHELL_RMS, model.bow_at(age_s)))
        # An assumed ionosphere has this shape already, and from it finds the delay overhead, which a bow would hide.
        needed = ~(sighted & bool(model.paths["shared_ionosphere"].size))
        needed &= context.unwatched[satellite]  # where links give a clock's rate, a bow cannot pass for it
        equations.add("bow", row[needed], everyone[needed], bows[needed])
    tilt = model.tilt_at(age_s)
    equations.add_states("track", row, track, np.column_stack([np.full(len(row), float(not phase)), tilt]))
    return row


def _add_phase(equations: Equations, tracks: Tracks, points: np.ndarray, weights: Floats, context: Context) -> None:
    """Phase has a constant of its own in each track, so it tells only how the clock and the tilt change."""
    model = equations.model
    # Its errors are not the code's, and are as slow: a short point gets no more weight than its length.
    ripple_ns2 = equations.scales["ripple"][0, 0] * model.ripple_ns2
    white_ns2 = ripple_ns2 * np.maximum(model.point_s / _lasted_s(points, model.step_s), 1.0)
    white_ns2 = np.maximum(white_ns2, model.white_ns2[Kind.UWP])
    row = _add_points(equations, tracks, points, weights, white_ns2, context, phase=True)
    equations.introduce("carrier", points["track"], diffuse=True)
    equations.add("carrier", row, points["track"])


def _renew_holdover(equations: Equations, points: np.ndarray, holdover_ns: Floats) -> None:
    held = equations.states.of("holdover")
    if not len(held):
        return
    before_ns = holdover_ns[held]
    seen = np.unique(points["station"])
    total_ns = np.bincount(points["station"], points["holdover_ns"])
    holdover_ns[seen] = total_ns[seen] / np.bincount(points["station"])[seen]
    low_ns, high_ns = np.sort([before_ns, holdover_ns[held]], axis=0)
    ratio = np.where(before_ns > 0.0, low_ns / np.maximum(high_ns, RESOLUTION_NS), 1.0)
    equations.renew("holdover", held, ratio**_HOLDOVER_DECAY)
    equations.end("holdover", held[holdover_ns[held] == 0.0])


def _end_tracks(equations: Equations, track: Ints, middle_s: Floats) -> None:
    """A track's middle is known at last, and there its tilt is zero."""
    model = equations.model
    if model.tilt_ns and len(track):
        left_ns2 = equations.scales["track"][0, 1] * (_MIDDLE_TILT_SHARE * model.tilt_ns) ** 2
        row = equations.measure(np.zeros(len(track)), np.full(len(track), left_ns2), blank_rows(len(track)))
        equations.add_states("track", row, track, np.column_stack([np.zeros(len(row)), model.tilt_at(middle_s)]))


def _lasted_s(points: np.ndarray, step_s: float) -> Floats:
    return np.maximum(points["last_s"] - points["first_s"], step_s)
