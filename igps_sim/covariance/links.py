"""Crosslinks and on-board receivers as measurements. Each node uses the mean of the samples that are nearest to it.

A link from a to b (Eq. 4 of Pratt et al.), and the receiver of satellite i, measure

    VRO = crosslink_a − crosslink_b + c₀ + c₁ cos θ + c₂ sin θ + c₃ growth(latitude) + white noise
    UWP = crosslink_a − crosslink_b + a constant for each arc + white noise
    z   = clock_i + bias_i + wander_i + white noise
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.covariance.clocks import ClockStates, Times, gauss_markov_process
from igps_sim.covariance.system import NO_STATE, ErrorSource, Nodes, Stage, System, over_gaps
from igps_sim.geometry.availability import Availability
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.system import CrosslinkSettings, OnboardGnss
from igps_sim.simulation.links import AMBIGUITY_NS


class Means(NamedTuple):
    """Averaged measurements of one kind, described by their white noise only. All shapes are (row,)."""

    node: Ints
    satellite: Ints
    other: Ints  # NO_STATE for a receiver
    samples: Floats
    variance_ns2: Floats  # of one sample
    source: Ints


def add_crosslinks(
    system: System, budget: CrosslinkSettings, geometry: Geometry, available: Availability, times: Times
) -> list[Means]:
    nodes = system.nodes
    links = geometry.topology
    samples = _link_samples(nodes, available)
    link, node = np.nonzero(samples)
    cross = links.cross_plane[link]
    vro = Means(
        node=node,
        satellite=links.satellite_a[link],
        other=links.satellite_b[link],
        samples=samples[link, node],
        variance_ns2=np.where(cross, budget.cross_plane_noise_ns, budget.in_plane_noise_ns) ** 2,
        source=np.where(cross, ErrorSource.CROSS_PLANE_NOISE, ErrorSource.IN_PLANE_NOISE),
    )
    _add_systematic(system, _add_differences(system, vro, times), link, node, budget, geometry)
    if not budget.uwp:
        return [vro]
    uwp = vro._replace(
        variance_ns2=np.full(len(link), budget.uwp_noise_ns**2), source=np.full(len(link), ErrorSource.UWP_NOISE)
    )
    _add_ambiguities(system, _add_differences(system, uwp, times), link, node, available)
    return [vro, uwp]


def _link_samples(nodes: Nodes, available: Availability) -> Floats:
    """The number of samples in each mean, as (link, node).

    A contact counts at the nodes that it spans. A contact that spans no node counts at the nearest one, because
    it may be the only measurement between two clocks.
    """
    samples = nodes.sums(available.link_measured) * available.link_working[:, nodes.epoch]
    for link, working in enumerate(available.link_working):
        contact = np.cumsum(np.diff(working, prepend=False))
        brief = working & ~np.isin(contact, contact[nodes.epoch])
        samples[link] += nodes.sums(available.link_measured[link] & brief) * ~working[nodes.epoch]
    return samples


def _add_differences(system: System, means: Means, times: Times) -> Ints:
    row = system.add_rows(means.node, Stage.EACH_EPOCH)
    system.sense_terms(row, times.crosslink, means.satellite, means.node)
    system.sense_terms(row, times.crosslink, means.other, means.node, -1.0)
    system.add_noise(means.source, row, means.variance_ns2 / means.samples)
    return row


def _add_systematic(
    system: System, row: Ints, link: Ints, node: Ints, budget: CrosslinkSettings, geometry: Geometry
) -> None:
    links = geometry.topology
    used = np.isin(np.arange(len(links.live)), link)
    size_ns = used * np.where(links.cross_plane, budget.cross_plane_systematic_ns, budget.in_plane_systematic_ns)
    source = np.where(links.cross_plane, ErrorSource.CROSS_PLANE_SYSTEMATIC, ErrorSource.IN_PLANE_SYSTEMATIC)
    angle_rad = 2.0 * np.pi * system.nodes.time_s[node] / geometry.period_s[links.satellite_a[link]]
    growth = geometry.latitude_growth[link, system.nodes.epoch[node]]
    for shape in (np.ones(len(row)), np.cos(angle_rad), np.sin(angle_rad), growth):
        system.sense(row, system.add_constants(source, size_ns / np.sqrt(3.0), len(used))[link], shape)


def _add_ambiguities(system: System, row: Ints, link: Ints, node: Ints, available: Availability) -> None:
    """Adds one ambiguity state for each link, which is reset at each new arc. Rows are sorted by link and node."""
    working = available.link_working
    constants = system.add_states(len(working))
    system.sense(row, constants[link])
    arc = np.cumsum(np.diff(working, axis=1, prepend=False), axis=1)[link, system.nodes.epoch[node]]
    fresh = (np.diff(arc, prepend=-1) != 0) | (np.diff(link, prepend=-1) != 0)
    fresh |= ~working[link, system.nodes.epoch[node]]  # a contact between two nodes
    # Half the difference of two uniform constants.
    system.renew(ErrorSource.UWP_NOISE, node[fresh], constants[link[fresh]], AMBIGUITY_NS**2 / 6.0)


def _receiver_samples(nodes: Nodes, has_gnss: Flags) -> Floats:
    """The number of samples in each mean, as (receiver, node). `has_gnss` is (receiver, epoch).

    If GNSS is denied at a node, the node still uses the earlier samples, so that holdover starts at the nearest node.
    It does not use the later ones, which would end the denial too soon.
    """
    return np.where(has_gnss[:, nodes.epoch], nodes.sums(has_gnss), nodes.sums(has_gnss & nodes.precedes_its_node))


def add_onboard(system: System, budget: OnboardGnss, available: Availability, times: Times) -> list[Means]:
    nodes = system.nodes
    receivers = available.receivers
    if not len(receivers):
        return []
    by_node = _receiver_samples(nodes, available.receiver_gnss)
    receiver, node = np.nonzero(by_node)
    samples = by_node[receiver, node]
    row = system.add_rows(node, Stage.EACH_EPOCH)
    system.sense_terms(row, times.clock, receivers[receiver], node)
    system.sense(row, system.add_constants(ErrorSource.ONBOARD_BIAS, budget.bias_ns, len(receivers))[receiver])
    system.add_noise(ErrorSource.ONBOARD_NOISE, row, budget.noise_ns**2 / samples)
    white_ns2 = budget.noise_ns**2
    if budget.wander_time_s < nodes.spacing_s and nodes.stride > 1:
        # The wander is too fast for the nodes. White noise of variance σ² coth(step / 2τ) has the same long-term mean.
        equivalent_ns2 = budget.wander_ns**2 / np.tanh(nodes.step_s / budget.wander_time_s / 2.0)
        system.add_noise(ErrorSource.ONBOARD_WANDER, row, equivalent_ns2 / samples)
        white_ns2 += equivalent_ns2
    else:
        wander = partial(gauss_markov_process, ErrorSource.ONBOARD_WANDER, budget.wander_ns, budget.wander_time_s)
        system.sense(row, system.add_process(over_gaps(nodes, wander), len(receivers))[receiver])
    means = Means(
        node=node,
        satellite=receivers[receiver],
        other=np.full(len(row), NO_STATE),
        samples=samples,
        variance_ns2=np.full(len(row), white_ns2),
        source=np.full(len(row), ErrorSource.ONBOARD_NOISE),
    )
    return [means]


# --- The error in tracking noisy clocks from epoch to epoch, which averaging over a node's samples would hide.
#
# The eigenvectors of the information matrix of the links and receivers, Σ hᵀh / σ², split the fleet into independent
# modes. Each mode is one clock measured in white noise. Its steady-state variance is computed twice, at the true
# sampling interval and at the spacing of the nodes, and the difference is the excess. For a mixed fleet, the excess is
# computed for a whole fleet of each kind of clock, and then averaged over the satellites.


_NOISES = np.array(
    [ErrorSource.IN_PLANE_NOISE, ErrorSource.CROSS_PLANE_NOISE, ErrorSource.UWP_NOISE, ErrorSource.ONBOARD_NOISE]
)
_LEAST_VARIANCE_NS2 = 1e-6
_UNOBSERVABLE = 1e-12  # a mode with less than this fraction of the largest information is rounding error
_DOUBLINGS = 40
_TABLE_POINTS = 32
_DIFFERENCE_RATIO = 1.01


class Tracking:
    def __init__(self, nodes: Nodes, kinds: list[tuple[ClockStates, int]], means: list[Means]) -> None:
        """`kinds` gives each kind of clock with its number of satellites."""
        satellites = sum(count for _, count in kinds)
        self._nodes = nodes
        self._fractions = [(clock, count / satellites) for clock, count in kinds]
        self._found: dict[bytes, Floats] = {}
        window_s = nodes.sums(np.full(nodes.epochs, nodes.step_s))
        rows = Means(*map(np.concatenate, zip(*means, strict=True)))
        self._information = np.zeros((len(nodes), len(_NOISES), satellites))  # of each mode, per second
        if nodes.stride > 1:
            order = np.argsort(rows.node, kind="stable")
            for node, own in enumerate(np.split(order, np.searchsorted(rows.node[order], np.arange(1, len(nodes))))):
                self._information[node] = (
                    _modes(Means._make(column[own] for column in rows), satellites) / window_s[node]
                )
        # Links in turn refresh each mode once in the time taken by as many samples as there are modes.
        samples = rows.samples[rows.source != ErrorSource.UWP_NOISE].sum()
        modes_s = window_s @ (self._information.sum(axis=1) > 0.0).sum(axis=1)
        self._refresh_s = float(np.clip(modes_s / max(samples, 1.0), nodes.step_s, nodes.spacing_s))

    def parts_ns2(self, scale: Floats) -> Floats:
        """The excess variance, averaged over the satellites, as (node, source)."""
        clock = self._fractions[0][0]
        key = scale[[*_NOISES, *clock.white, *clock.walk]].tobytes()
        if key not in self._found:
            parts_ns2 = [fraction * self._parts_ns2(each, scale) for each, fraction in self._fractions]
            self._found[key] = np.sum(parts_ns2, axis=0)
        return self._found[key]

    def _parts_ns2(self, clock: ClockStates, scale: Floats) -> Floats:
        """The excess is homogeneous of degree one in the variances σ², so it is the sum of σ² ∂/∂σ² (Euler)."""
        by_noise = self._information / scale[_NOISES, None]
        information = by_noise.sum(axis=1)  # (node, mode)
        parts_ns2 = np.zeros((len(self._nodes), len(ErrorSource)))
        seen = information > 0.0
        if not seen.any():
            return parts_ns2
        logs = np.log(np.where(seen, information, information.max()))
        table = np.linspace(logs.min() - 0.1, logs.max() + 0.1, _TABLE_POINTS)

        def excess_ns2(scale: Floats) -> Floats:
            tabled_ns2 = np.maximum(self._excess_ns2(clock, np.exp(table), scale), 1e-30)
            return seen * np.exp(np.interp(logs, table, np.log(tabled_ns2)))

        whole_ns2 = excess_ns2(scale)
        of_noise_ns2 = whole_ns2.copy()
        for source in clock.sources:
            perturbed = scale.copy()
            perturbed[source] *= _DIFFERENCE_RATIO
            part_ns2 = (excess_ns2(perturbed) - whole_ns2) / (_DIFFERENCE_RATIO - 1.0)
            parts_ns2[:, source] = part_ns2.mean(axis=1)
            of_noise_ns2 -= part_ns2
        parts_ns2[:, _NOISES] = (by_noise * (of_noise_ns2 / np.where(seen, information, 1.0))[:, None]).mean(axis=2)
        return parts_ns2

    def _excess_ns2(self, clock: ClockStates, information_per_s: Floats, scale: Floats) -> Floats:
        nodes = self._nodes
        measured = _steady_state(*_matrices(clock, self._refresh_s, scale), information_per_s * self._refresh_s)
        transition, noise = _matrices(clock, (self._refresh_s - nodes.step_s) / 2.0, scale)  # to a sample's mean age
        aged = transition @ measured @ transition.T + noise
        at_nodes = _steady_state(*_matrices(clock, nodes.spacing_s, scale), information_per_s * nodes.spacing_s)
        return aged[:, 0, 0] - at_nodes[:, 0, 0]


def _matrices(clock: ClockStates, step_s: float, scale: Floats) -> tuple[Floats, Floats]:
    """F and Q."""
    process = clock.process(step_s)
    return process.transition, np.sum([scale[source] * each for source, each in process.noises.items()], axis=0)


def _steady_state(transition: Floats, noise: Floats, information: Floats) -> Floats:
    """The steady-state covariance after a phase measurement, as (case, state, state). `information`, (case,), is 1/R.

    It uses the doubling algorithm (Anderson and Moore, Optimal Filtering). From A = Fᵀ, G = Hᵀ R⁻¹ H and P = Q, with
    W = (I + G P)⁻¹, each round doubles the horizon of the Riccati recursion for the predicted covariance P:

        P ← P + Aᵀ P W A        G ← G + A W G Aᵀ        A ← A W A
    """
    driven = np.flatnonzero(noise.diagonal() > 0.0)  # the others are known exactly in the end
    covariance = np.zeros((len(information), *noise.shape))
    if not len(driven):
        return covariance
    block = np.ix_(driven, driven)
    unit = np.eye(len(driven))
    a = transition[block].T[None]
    g = information[:, None, None] * np.outer(unit[0], unit[0])
    p = noise[block][None]
    for _ in range(_DOUBLINGS):
        w = np.linalg.inv(unit + g @ p)
        p = p + a.swapaxes(1, 2) @ p @ w @ a
        g = g + a @ w @ g @ a.swapaxes(1, 2)
        a = a @ w @ a
        if np.abs(a).max() < 1e-12:
            break
    gain = p[:, :, :1] / (p[:, :1, :1] + 1.0 / information[:, None, None])
    covariance[:, block[0], block[1]] = p - gain @ p[:, :1]
    return covariance


def _modes(rows: Means, satellites: int) -> Floats:
    """The information that each kind of measurement gives about each mode, as (noise, mode)."""
    whitened = np.zeros((len(rows.node), satellites))
    whitened[np.arange(len(rows.node)), rows.other] -= rows.other != NO_STATE
    whitened[np.arange(len(rows.node)), rows.satellite] += 1.0
    whitened *= np.sqrt(rows.samples / np.maximum(rows.variance_ns2, _LEAST_VARIANCE_NS2))[:, None]
    values, vectors = np.linalg.eigh(whitened.T @ whitened)
    return (rows.source == _NOISES[:, None]) @ (whitened @ vectors) ** 2 * (values > _UNOBSERVABLE * values[-1])
