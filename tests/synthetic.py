"""A second, minimal simulator that shares no code with igps_sim: any network, any clocks."""

import numpy as np

from estimator import Assumptions, Crosslinks, Downlinks, Observations

PASS_SAMPLES = 200
START_GPS_S = 1.2e9
WHITE_ONLY = Assumptions(in_plane_systematic_ns=0, satellite_offset_ns=0, station_wander_ns=0, pass_error_ns=0)


def observe(signal_ns, edges, passes=(), seed=0, assumptions=WHITE_ONLY):
    """`signal_ns` is (epoch, satellite); `passes` are (satellite, start in s) at one calibrated station."""
    generator = np.random.default_rng(seed)
    a, b = np.array(edges, np.int64).reshape(-1, 2).T.copy()
    offset_ns = signal_ns[:, a] - signal_ns[:, b] + 2.0 * generator.standard_normal((len(signal_ns), len(a)))
    passes = np.array(sorted(passes), int).reshape(-1, 2)
    satellite = np.repeat(passes[:, 0], PASS_SAMPLES)
    time_s = (passes[:, 1:] + np.arange(PASS_SAMPLES, dtype=float)).ravel()
    residual_ns = -signal_ns[np.ceil(time_s / 10).astype(int), satellite] + 600.0 * generator.standard_normal(
        len(time_s)
    )
    return Observations(
        START_GPS_S, 10.0, tuple(str(index + 1) for index in range(signal_ns.shape[1])), ("Here",), ("Here",),
        Crosslinks(a, b, np.zeros(len(a), bool), np.ascontiguousarray(offset_ns)),
        Downlinks(time_s, np.zeros(len(time_s), int), satellite, residual_ns), assumptions,
    )  # fmt: skip


def ring(count):
    return [(index, (index + 1) % count) for index in range(count)]


def constant(biases_ns, epochs):
    return np.tile(np.array(biases_ns, float), (epochs, 1))


def regular_passes(satellites, epochs):
    """One every four minutes, over these satellites in turn."""
    return [
        (satellites[index % len(satellites)], start) for index, start in enumerate(range(0, 10 * epochs - 250, 240))
    ]
