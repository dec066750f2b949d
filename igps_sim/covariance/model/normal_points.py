"""One station's passes as normal points: means over a stretch of samples, and how each error shows in them.

Between coarse nodes a normal point is a whole pass, or as much of one as a spacing holds. It then has two independent
components. For samples z(t) and the slant factor s(t) through the ionosphere, with ⟨·⟩ the mean over the stretch:

    z₀ = ⟨z⟩        z₁ = ⟨z (s − ⟨s⟩)⟩ / √⟨(s − ⟨s⟩)²⟩

The second holds no clock, but tells a delay from a bias. White noise of variance σ² leaves σ² / samples in each.
Between fine nodes a normal point is the mean since the last node, and the change from one to the next does that work.
"""

from typing import NamedTuple

import numpy as np

from estimator.ranging import LIGHT_M_PER_NS, MARGIN
from estimator.support.arrays import Floats, Ints
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.geometry.availability import Availability
from igps_sim.geometry.layout import Geometry
from igps_sim.simulation.error_sources import WAVE_SIZES, daylight, error_waves, shell_cosine

_LONGEST_SPACINGS = 1.25
_COARSE_ORDER = 8  # of the Gauss–Legendre rule that takes each mean
_FINE_ORDER = 2


class NormalPoints(NamedTuple):
    """Shapes are (point,). From `slant` on they are (point, component): what a unit of that error gives."""

    satellite: Ints
    of_pass: Ints
    middle_s: Floats
    samples: Ints
    slant: Floats  # a vertical delay in the ionosphere
    daylit_slant: Floats  # one that follows daylight
    cosecant: Floats  # a zenith delay in the troposphere
    ephemeris_ns: Floats  # (point, component, part, wave) at the scenario's sizes

    def means_alone(self) -> "NormalPoints":
        return self._replace(**{name: each[:, :1] for name, each in self._asdict().items() if each.ndim > 1})


class Tracks(NamedTuple):
    """One station's unbroken runs of samples that are long enough to keep."""

    sample: Ints  # (sample,) index into the geometry's sightings, one track after another
    start: Ints  # (track,) index into `sample`
    length: Ints  # (track,)


def tracks_of(station: int, geometry: Geometry, available: Availability, shortest_s: float) -> Tracks:
    seen = geometry.sightings
    sample = np.arange(*np.searchsorted(seen.station, np.array([station, station + 1], seen.station.dtype)))
    if not isinstance(available.downlinks, slice):
        sample = sample[available.downlinks[sample]]
    # An outage may leave several tracks in one pass.
    edges = np.union1d(np.searchsorted(sample, seen.pass_edges), np.flatnonzero(np.diff(sample) > 1) + 1)
    length = np.diff(edges)
    kept = length > shortest_s
    return Tracks(sample[np.repeat(kept, length)], np.cumsum(length[kept]) - length[kept], length[kept])


def normal_points(
    station: int, tracks: Tracks, geometry: Geometry, nodes: Nodes, orbit_sizes_m: Floats
) -> NormalPoints:
    """`orbit_sizes_m` (part, epoch) is the rms of each independent part of the ephemeris error."""
    seen = geometry.sightings
    first = _cut_at_nodes(tracks, seen.time_s, nodes) if nodes.fine else _cut_evenly(tracks, nodes)
    samples = np.diff(first, append=len(tracks.sample))
    are_all_short = nodes.fine and not nodes.warm_up_epochs
    places, weights = np.polynomial.legendre.leggauss(_FINE_ORDER if are_all_short else _COARSE_ORDER)
    sample = tracks.sample[first[:, None] + (samples[:, None] * (places + 1.0) / 2.0).astype(np.int64)]
    time_s = seen.time_s[sample]  # (point, place), as are the next three
    sine = seen.sine_elevation[sample]
    slant = 1.0 / shell_cosine(sine)
    daylit_slant = slant * np.interp(time_s, geometry.time_s, daylight(geometry)[station])
    projection = _projection(slant, weights / 2.0)
    satellite = seen.satellite[tracks.sample[first]]
    shapes_ns_per_m = _ephemeris_shapes(geometry, station, satellite, time_s)
    shapes_ns = [np.interp(time_s, geometry.time_s, each)[..., None] * shapes_ns_per_m for each in orbit_sizes_m]
    points = NormalPoints(
        satellite=satellite.astype(np.int64),
        of_pass=np.searchsorted(seen.pass_edges, tracks.sample[first], "right"),
        middle_s=(seen.time_s[tracks.sample[first]] + seen.time_s[tracks.sample[first + samples - 1]]) / 2.0,
        samples=samples,
        slant=np.einsum("pcs,ps->pc", projection, slant),
        daylit_slant=np.einsum("pcs,ps->pc", projection, daylit_slant),
        cosecant=np.einsum("pcs,ps->pc", projection, 1.0 / sine),
        ephemeris_ns=np.stack([projection @ each for each in shapes_ns], axis=2),
    )
    return points.means_alone() if nodes.fine else points


def _cut_at_nodes(tracks: Tracks, sighting_s: Floats, nodes: Nodes) -> Ints:
    """(point,) the first sample of each."""
    node = np.ceil(nodes.position(sighting_s[tracks.sample]))
    return np.union1d(tracks.start, np.flatnonzero(np.diff(node)) + 1)


def _cut_evenly(tracks: Tracks, nodes: Nodes) -> Ints:
    """(point,) the first sample of each."""
    count = np.ceil(tracks.length / (_LONGEST_SPACINGS * nodes.spacing_s)).astype(np.int64)
    track = np.repeat(np.arange(len(count)), count)
    order = np.arange(len(track)) - np.repeat(np.cumsum(count) - count, count)
    return tracks.start[track] + tracks.length[track] * order // count[track]


def _projection(slant: Floats, weights: Floats) -> Floats:
    """(point, component, place) from values at the quadrature's places to z₀ and z₁."""
    shape = slant - slant @ weights[:, None]
    shape /= np.sqrt(shape**2 @ weights[:, None] + 1e-12)
    return np.stack([np.ones_like(shape), shape], axis=1) * weights


def _ephemeris_shapes(geometry: Geometry, station: int, satellite: Ints, time_s: Floats) -> Floats:
    """(point, place, wave) the range error from each wave of each axis, at 1σ, in ns for a metre of ephemeris error.

    An error δ along the unit axis a lengthens the range by δ (a · u), where u is the unit line of sight.
    """
    row, share = np.divmod(time_s / geometry.ephemeris.step_s + MARGIN, 1.0)

    def interpolated(table: Floats) -> Floats:
        before = table[satellite[:, None], row.astype(np.int64)]
        after = table[satellite[:, None], row.astype(np.int64) + 1]
        return before + share[..., None] * (after - before)

    position_m = interpolated(geometry.ephemeris.position_teme_m)
    velocity = interpolated(geometry.velocity_teme_m_per_s)
    sight = _unit(position_m - _site_teme_m(geometry, station, time_s))
    axes = _unit(np.stack([position_m, velocity, np.cross(position_m, velocity)], axis=-2))
    along = (axes @ sight[..., None])[..., 0]
    waves = np.moveaxis(error_waves(2.0 * np.pi * time_s / geometry.period_s[satellite, None]), 0, -1)
    shapes = (along * WAVE_SIZES / LIGHT_M_PER_NS)[..., None] * waves[..., None, :]
    return shapes.reshape(*time_s.shape, shapes.shape[-2] * shapes.shape[-1])


def _site_teme_m(geometry: Geometry, station: int, time_s: Floats) -> Floats:
    angle_rad = np.interp(time_s, geometry.time_s, geometry.ephemeris.earth_angle_rad[MARGIN:-MARGIN])
    x, y, z = geometry.site_ecef_m[station]
    cos = np.cos(angle_rad)
    sin = np.sin(angle_rad)
    return np.stack([cos * x - sin * y, sin * x + cos * y, np.full_like(cos, z)], axis=-1)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
