"""Least squares on a sparse network of differences, in time linear in its size.

The normal matrix is a graph's Laplacian plus a diagonal. Kept as positive weights, it is factored with no subtraction
(Grassmann, Taksar and Heyman, 1985), so weights twelve decades apart lose no digits.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place


class Network(NamedTuple):
    """Nodes are kept in an order that puts neighbours close."""

    place: Ints  # of each node
    anchor: Floats  # (place,) weight that holds it to zero; then its pivot
    band: Floats  # (place, distance) weight of the edge to a later place; then the factor
    inverse: Floats  # the same band of the inverse


def network(nodes: int, a: Ints, b: Ints) -> Network:
    """Room for any of the edges from a to b."""
    edges = coo_array((np.ones(len(a)), (a, b)), (nodes, nodes)).tocsr()
    place = np.argsort(reverse_cuthill_mckee(edges)) if len(a) else np.arange(nodes)
    width = int(np.abs(place[a] - place[b]).max(initial=0)) + 1
    return Network(place, np.zeros(nodes), np.zeros((nodes, width)), np.zeros((nodes, 2 * width - 1)))


@in_place
def clear(net: Network) -> None:
    for place, row in enumerate(net.band):
        net.anchor[place] = 0.0
        for distance in range(len(row)):
            row[distance] = 0.0


@in_place
def observe(net: Network, values: Floats, a: int, b: int, difference: float, weight: float) -> None:
    """Adds a measurement of node a less node b, or of a alone if b is negative. `values` is the right-hand side."""
    values[net.place[a]] += weight * difference
    if b < 0:
        net.anchor[net.place[a]] += weight
    else:
        values[net.place[b]] -= weight * difference
        connect(net, a, b, weight)


@in_place
def connect(net: Network, a: int, b: int, weight: float) -> None:
    one = net.place[a]
    other = net.place[b]
    net.band[min(one, other), abs(one - other)] += weight


@in_place
def factor(net: Network) -> None:
    nodes, width = net.band.shape
    for i in range(nodes):
        row = net.band[i]
        reach = min(width, nodes - i)
        pivot = net.anchor[i]
        for d in range(1, reach):
            pivot += row[d]
        for d in range(1, reach):
            if row[d]:
                share = row[d] / pivot
                later = net.band[i + d]
                net.anchor[i + d] += share * net.anchor[i]
                for e in range(1, reach - d):
                    later[e] += share * row[d + e]
        for d in range(1, reach):
            row[d] /= pivot
        net.anchor[i] = pivot


@in_place
def solve(net: Network, values: Floats) -> None:
    """In place, by place."""
    nodes, width = net.band.shape
    for i in range(nodes):
        for d in range(1, min(width, nodes - i)):
            values[i + d] += net.band[i, d] * values[i]
    for i in range(nodes - 1, -1, -1):
        total = values[i] / net.anchor[i]
        for d in range(1, min(width, nodes - i)):
            total += net.band[i, d] * values[i + d]
        values[i] = total


@in_place
def invert(net: Network) -> None:
    """After `factor`, by Takahashi's recursion."""
    nodes, width = net.band.shape
    middle = width - 1  # a row of `inverse` has its diagonal here
    for i in range(nodes - 1, -1, -1):
        row = net.band[i]
        reach = min(width, nodes - i)
        own = net.inverse[i, middle:]
        own[:] = 0.0
        for d in range(1, reach):
            if row[d]:
                later = net.inverse[i + d, middle - d :]
                for e in range(1, reach):
                    own[e] += row[d] * later[e]
        own[0] = 1.0 / net.anchor[i]
        for d in range(1, reach):
            own[0] += row[d] * own[d]
            net.inverse[i + d, middle - d] = own[d]


@in_place
def variance(net: Network, node: int) -> float:
    """After `invert`."""
    return net.inverse[net.place[node], net.band.shape[1] - 1]
