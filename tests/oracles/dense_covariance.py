"""A plain dense Kalman covariance, updated at every epoch. It shares no code with igps_sim/covariance.

Stations' clocks are perfect here. Flicker is a bank of Gauss–Markov frequencies, equal in each span of log time.
A downlink sample sees its clock on the line between two epochs, as in the simulator, so the last phase is a state too.
"""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cholesky, expm, solve_triangular

from igps_sim.clocks.satellites import oscillator_of, simulate_clocks
from igps_sim.geometry.availability import availability_of
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.simulation.error_sources import WAVE_SIZES, error_waves, shell_cosine
from igps_sim.streams import Streams

PERFECT_GROUND_TIME = {"ground.clock": "ideal", "ground.gps_noise_ns": 0, "ground.gps_wander_ns": 0}
LIGHT_M_PER_NS = 0.299792458
UNKNOWN_NS2 = 1e7


def clock_matrices(clocks, step_s, duration_s):
    """Transition, noise and prior of phase, frequency, drift, the bank and the last phase, by Van Loan's method."""
    times_s = 4.0 ** np.arange(np.log(step_s) / np.log(4.0), np.log(2.0 * duration_s) / np.log(4.0))
    times_s = times_s if clocks.flicker_adev else times_s[:0]
    each = (1e9 * clocks.flicker_adev) ** 2 / (2.0 * np.log(2.0)) * np.log(4.0)
    size = 3 + len(times_s)
    a = np.diag([0.0, 0.0, 0.0, *(-1.0 / times_s)])
    a[0, 1] = a[1, 2] = a[0, 3:] = 1.0
    walk = 3e-3 * (1e9 * clocks.random_walk_adev_1000s) ** 2
    # The bank goes on below the step, at a quarter, a sixteenth and so on. Those act as white noise, of density 2σ²τ.
    white = (1e9 * clocks.white_adev_1s) ** 2 + 2.0 * each * step_s / 3.0
    density = np.diag([white, walk, 0.0, *(2.0 * each / times_s)])
    both = expm(np.block([[-a, density], [np.zeros_like(a), a.T]]) * step_s)
    start = [clocks.initial_bias_ns, 1e9 * clocks.frequency_offset, 1e9 * clocks.drift_per_day / 86400.0]
    prior = np.diag([*np.square(start), *[each] * len(times_s)])
    transition = np.pad(both[size:, size:].T, (0, 1))
    transition[-1, 0] = 1.0
    return transition, np.pad(both[size:, size:].T @ both[:size, size:], (0, 1)), np.pad(prior, (0, 1))


class Dense:
    """States are found by name, and made on first use."""

    def __init__(self):
        self.place, self.p = {}, np.zeros((0, 0))

    def index(self, name, variance=0.0):
        if name not in self.place:
            self.place[name] = len(self.p)
            self.p = np.pad(self.p, (0, 1))
            self.p[-1, -1] = variance
        return self.place[name]

    def forget(self, names):
        if not names:
            return
        gone = [self.place.pop(name) for name in names]
        self.p = np.delete(np.delete(self.p, gone, 0), gone, 1)
        self.place = {name: index for index, name in enumerate(self.place)}

    def matrix(self, rows):
        """Each row is a list of (name, prior variance, factor); a variance of None is a state that exists."""
        entries = [(r, self.index(n, v), f) for r, row in enumerate(rows) for n, v, f in row if v != 0.0]
        row, column, factor = zip(*entries, strict=True)
        return sparse.csr_array((factor, (row, column)), (len(rows), len(self.p)))

    def advance(self, names, transition, noise):
        own = [self.place[name] for name in names]
        rows = transition @ self.p[own]
        block = rows[:, own] @ transition.T + noise
        rows[:, own] = (block + block.T) / 2.0
        self.p[own] = rows
        self.p[:, own] = rows.T

    def update(self, rows):
        h = self.matrix([row for row, _ in rows])
        cross = h @ self.p
        root = cholesky(h @ cross.T + np.diag([noise for _, noise in rows]), lower=True)
        whitened = solve_triangular(root, cross, lower=True)
        self.p = blas.dgemm(-1.0, whitened, whitened, 1.0, self.p.T, trans_a=1, overwrite_c=1).T


def dense_variances_ns2(scenario, timetable=0):
    """(epoch,) the mean over satellites of the signal error's variance, for one timetable of adjustments."""
    geometry, step_s, dense = geometry_of(scenario, Inputs()), float(scenario.step_s), Dense()
    available, count, gnss = availability_of(scenario, geometry), len(geometry.satellites), scenario.onboard_gnss
    models, clocks = [], []
    for sv, label in enumerate(geometry.satellites):
        oscillator = oscillator_of(scenario.clocks, label, step_s, Inputs())
        transition, noise, prior = clock_matrices(oscillator, step_s, geometry.time_s[-1])
        models.append((transition, noise))
        clocks.append([*(("clock", sv, part) for part in range(len(prior) - 1)), ("last", sv)])
        own = [dense.index(name) for name in clocks[sv]]
        dense.p[np.ix_(own, own)] = prior
    wanders = [("wander", sv) for sv in available.receivers]
    for name in wanders:
        dense.index(name, gnss.wander_ns**2)
    steps = simulate_clocks(scenario.clocks, geometry, Inputs(), Streams(0, timetable)).adjustments
    (downlinks, ends), decay = _downlinks(scenario, geometry, available), np.exp(-step_s / gnss.wander_time_s)
    signals = [_signal(scenario, sv, 1.0) for sv in range(count)]
    arcs, found = np.cumsum(np.diff(available.link_working, axis=1, prepend=False), axis=1), []
    for epoch in range(scenario.epochs):
        for names, model in zip(clocks, models, strict=True) if epoch else ():
            dense.advance(names, *model)
        for name in wanders:
            dense.advance([name], np.array([[decay]]), gnss.wander_ns**2 * (1.0 - decay**2))
        for step in np.flatnonzero(steps.epoch == epoch):
            sv, sizes = steps.satellite[step], [steps.size_ns[step] ** 2, steps.rate_ns_per_s[step] ** 2]
            # The step is put before the whole interval, so that the last phase moves with it.
            moved = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]])
            dense.advance([*clocks[sv][:2], ("last", sv)], np.eye(3), moved @ np.diag(sizes) @ moved.T)
        rows = [*downlinks[epoch], *_links(scenario, geometry, available, arcs, epoch)]
        for sv in available.receivers[available.receiver_gnss[:, epoch]]:
            row = [(clocks[sv][0], None, 1.0), (("wander", sv), None, 1.0), (("gnss", sv), gnss.bias_ns**2, 1.0)]
            rows.append((row, gnss.noise_ns**2))
        if rows:
            dense.update(rows)
        dense.forget([name for name in dense.place if name[0] == "pass" and ends[name[1]] == epoch])
        h = dense.matrix(signals)
        found.append(np.trace(h @ (h @ dense.p).T) / count)
    return np.array(found)


def _signal(scenario, sv, sign):
    return [(("clock", sv, 0), None, sign), (("transmitter", sv), scenario.downlinks.transmitter_bias_ns**2, sign)]


def _links(scenario, geometry, available, arcs, epoch):
    budget, links = scenario.crosslinks, geometry.topology
    for link in np.flatnonzero(available.link_measured[:, epoch]):
        a, b, kind = links.satellite_a[link], links.satellite_b[link], ["in", "cross"][int(links.cross_plane[link])]
        row = []
        for sv, sign in ((a, 1.0), (b, -1.0)):
            row += [(("clock", sv, 0), None, sign), (("hardware", sv), budget.hardware_bias_ns**2 / 2.0, sign)]
        if budget.uwp:
            yield [*row, (("arc", link, arcs[link, epoch]), UNKNOWN_NS2, 1.0)], budget.uwp_noise_ns**2
        angle = 2.0 * np.pi * geometry.time_s[epoch] / geometry.period_s[a]
        for term, shape in enumerate([1.0, np.cos(angle), np.sin(angle), geometry.latitude_growth[link, epoch]]):
            row.append((("link", link, term), getattr(budget, f"{kind}_plane_systematic_ns") ** 2 / 3.0, shape))
        yield row, getattr(budget, f"{kind}_plane_noise_ns") ** 2


def _downlinks(scenario, geometry, available):
    """By epoch, rows for the mean of each pass's samples since the last; and the last epoch of each pass."""
    seen, budget, ground, step_s = geometry.sightings, scenario.downlinks, scenario.ground, scenario.step_s
    kept, rows, ends = np.arange(len(seen.time_s))[available.downlinks], defaultdict(list), {}
    for index, samples in enumerate(np.split(kept, np.searchsorted(kept, seen.pass_edges[1:-1]))):
        if len(samples) <= budget.shortest_pass_s:
            continue
        epochs = np.ceil(seen.time_s[samples] / step_s).astype(int)
        station, sv, ends[index] = seen.station[samples[0]], seen.satellite[samples[0]], epochs[-1]
        bias_ns = ground.calibration_ns if scenario.stations[station].calibrated else ground.bias_ns
        for epoch in np.unique(epochs):
            own = samples[epochs == epoch]
            time_s, slant = seen.time_s[own].mean(), np.mean(1.0 / shell_cosine(seen.sine_elevation[own]))
            back = epoch - time_s / step_s
            shared = [*_signal(scenario, sv, -1.0), (("clock", sv, 0), None, back), (("last", sv), None, -back)]
            shared += _ephemeris(scenario, geometry, station, sv, time_s)
            zenith_ns = budget.troposphere_zenith_ns * np.exp(-scenario.stations[station].height_m / 8000.0)
            wet_ns = (1.0 - budget.troposphere_removed) * zenith_ns * np.mean(1.0 / seen.sine_elevation[own])
            shared.append(("troposphere", 1.0, wet_ns))
            delays = [(("pass", index, "ionosphere"), budget.ionosphere_ns**2), ("mean", budget.ionosphere_mean_ns**2)]
            row = [(("station", station), bias_ns**2, 1.0), (("pass", index, "path"), budget.multipath_ns**2, 1.0)]
            rows[epoch].append((shared + row + [(*each, slant) for each in delays], budget.noise_ns**2 / len(own)))
            if budget.phase:
                row = [(("pass", index, "phase"), UNKNOWN_NS2, 1.0), *((*each, -slant) for each in delays)]
                rows[epoch].append((shared + row, budget.phase_noise_ns**2 / len(own)))
    return rows, ends


def _ephemeris(scenario, geometry, station, sv, time_s):
    if not scenario.ephemeris.error_m:
        return []
    epoch, share = divmod(time_s / scenario.step_s, 1.0)
    near = slice(int(epoch), int(epoch) + 2)
    weights = np.array([1.0 - share, share])[: len(geometry.time_s[near])]
    r, v = (each[sv, near] for each in geometry.state_teme)
    axes = np.stack([r, v, np.cross(r, v)], axis=1)
    fixed = geometry.position_ecef_m(near)[sv]
    turn = np.arctan2(r[:, 1], r[:, 0]) - np.arctan2(fixed[:, 1], fixed[:, 0])
    x, y, z = geometry.site_ecef_m[station]
    site = np.column_stack([x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn), z + 0 * turn])
    sight = (r - site) / np.linalg.norm(r - site, axis=1, keepdims=True)
    along = weights @ np.einsum("eak,ek->ea", axes / np.linalg.norm(axes, axis=2, keepdims=True), sight)
    waves = error_waves(2.0 * np.pi * time_s / geometry.period_s[sv])
    sizes_ns = np.outer(along * WAVE_SIZES, waves).ravel() * scenario.ephemeris.error_m / LIGHT_M_PER_NS
    return [(("orbit", sv, part), 1.0, size_ns) for part, size_ns in enumerate(sizes_ns)]
