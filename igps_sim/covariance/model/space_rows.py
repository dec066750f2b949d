"""Crosslinks and on-board receivers as measurements: at each node, the mean of the samples nearest to it.

A link from a to b (Eq. 4 of Pratt et al.), and the receiver of satellite i, give

    VRO = crosslink_a − crosslink_b + c₀ + c₁ cos θ + c₂ sin θ + c₃ growth(latitude) + white noise
    UWP = crosslink_a − crosslink_b + a constant for each arc + white noise
    z   = clock_i + bias_i + wander_i + white noise
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.covariance.linear.sources import ErrorSource
from igps_sim.covariance.linear.system import NO_STATE, Stage, System, over_gaps
from igps_sim.covariance.model.clock_states import gauss_markov_process
from igps_sim.covariance.model.satellites import Times
from igps_sim.geometry.availability import Availability
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.system import CrosslinkSettings, OnboardGnss
from igps_sim.simulation.links import AMBIGUITY_NS


class Means(NamedTuple):
    """Rows of one kind, with their white noise alone. All shapes are (row,)."""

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
    """(link, node) how many each mean has.

    A contact counts at the nodes that it spans. One so brief that it spans none counts at the nearest, since it may
    be all that ties two clocks together.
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
    """One state for each link, which each new arc renews. Rows are sorted by link and node."""
    working = available.link_working
    constants = system.add_states(len(working))
    system.sense(row, constants[link])
    arc = np.cumsum(np.diff(working, axis=1, prepend=False), axis=1)[link, system.nodes.epoch[node]]
    fresh = (np.diff(arc, prepend=-1) != 0) | (np.diff(link, prepend=-1) != 0)
    fresh |= ~working[link, system.nodes.epoch[node]]  # a contact between two nodes
    # Half the difference of two uniform constants.
    system.renew(ErrorSource.UWP_NOISE, node[fresh], constants[link[fresh]], AMBIGUITY_NS**2 / 6.0)


def _receiver_samples(nodes: Nodes, has_gnss: Flags) -> Floats:
    """(receiver, node) how many each mean has, from `has_gnss` by epoch.

    A receiver that is denied at a node gives it the samples from before, so that holdover starts at the nearest node.
    It gives none from after, which would end a denial before its time.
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
        # Too quick for the nodes to follow. White noise of variance σ² coth(step / 2τ) averages alike.
        alike_ns2 = budget.wander_ns**2 / np.tanh(nodes.step_s / budget.wander_time_s / 2.0)
        system.add_noise(ErrorSource.ONBOARD_WANDER, row, alike_ns2 / samples)
        white_ns2 += alike_ns2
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
