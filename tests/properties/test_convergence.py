"""Properties that every built-in filter has, on any network."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator import estimate
from estimator.filters.calibrating.stream import CalibratingFilter, Stream
from estimator.filters.paper_update import absorb, allocate
from tests import synthetic
from tests.helpers import FILTERS, SMALL, allowing, world

every_filter = pytest.mark.parametrize("name", FILTERS)
BOUND_SIGMAS = 5.0  # passed by chance once in two million


@st.composite
def networks(draw, ringed=False):
    """Starting biases and connected links: a random tree or a ring, with extra links."""
    count = draw(st.integers(4 if ringed else 2, 12))
    edges = synthetic.ring(count) if ringed else [(draw(st.integers(0, node - 1)), node) for node in range(1, count)]
    edges += draw(st.lists(st.tuples(st.integers(0, count - 1), st.integers(0, count - 1)), max_size=count))
    biases_ns = draw(st.lists(st.floats(-1e6, 1e6), min_size=count, max_size=count))
    return biases_ns, sorted({(min(edge), max(edge)) for edge in edges if edge[0] != edge[1]})


@every_filter
@given(networks())
def test_without_downlinks_differences_converge_and_the_common_mode_does_not(name, network):
    signal_ns = synthetic.constant(network[0], 60)
    estimates, shifted = (estimate(synthetic.observe(signal_ns + shift, network[1]), name) for shift in (0.0, 5000.0))
    assert np.ptp((estimates.bias_ns - signal_ns)[-1]) < BOUND_SIGMAS * 2.0 * np.sqrt(len(network[0]))
    assert np.abs(shifted.bias_ns - estimates.bias_ns).max() < 0.01
    assert estimates.sigma_ns.min() > 500.0


@every_filter
@given(networks(ringed=True), st.integers(0, 11), st.floats(300, 1e6), st.sampled_from([-1, 1]), st.integers(80, 110))
@allowing("has failed")
def test_a_step_is_recovered_within_three_epochs(name, network, satellite, size_ns, sign, epoch):
    signal_ns, satellite = synthetic.constant(network[0], 120), satellite % len(network[0])
    signal_ns[epoch:, satellite] += sign * size_ns
    estimates = estimate(synthetic.observe(signal_ns, network[1], [(0, 0), (1, 240), (2, 480)]), name)
    error_ns = estimates.bias_ns - signal_ns
    # The paper's reset leaves a prior of 3 µs about the old value, which drags the common mode along.
    drag_ns = size_ns * (estimates.sigma_ns[epoch - 1].max() / 3000.0) ** 2 * (name == "paper")
    assert np.abs(error_ns[epoch + 2] - error_ns[epoch - 1]).max() < 20.0 + 2.0 * drag_ns
    assert (epoch, satellite) in [step[:2] for step in estimates.steps]


@given(networks(), st.floats(1e-2, 1e4), st.floats(1e-4, 1e3))
def test_the_inner_loop_matches_numpy_and_keeps_its_covariance_positive(network, noise_ns2, process_ns2):
    count, (a, b) = len(network[0]), np.array(network[1]).T.copy()
    x, p, w = allocate(count)
    design, z = np.eye(count)[a] - np.eye(count)[b], np.array(network[0])[a] / 100.0
    state, covariance = np.zeros(count), np.zeros((count, count))
    for added_ns2 in [9e6] + [process_ns2] * 30:
        p[range(count), range(count)] += added_ns2
        absorb(x, p, w, a, b, z, np.full(len(a), noise_ns2), len(a))
        information = np.linalg.inv(covariance + added_ns2 * np.eye(count))
        covariance = np.linalg.inv(information + design.T @ design / noise_ns2)
        state = state + covariance @ design.T @ (z - design @ state) / noise_ns2
    ours = np.tril(p[:count, :count]) + np.tril(p[:count, :count], -1).T  # one triangle: symmetric by storage
    assert np.linalg.eigvalsh(ours).min() > 0.0
    np.testing.assert_allclose(design @ ours @ design.T, design @ covariance @ design.T, atol=1e-3 * noise_ns2)
    np.testing.assert_allclose(design @ x[:count], design @ state, rtol=0, atol=0.05)


@pytest.mark.parametrize("exact_satellites", [None, 1], ids=["exact", "large fleet"])
@given(networks(ringed=True))
def test_the_full_covariance_stays_symmetric_and_positive(exact_satellites, network):
    signal_ns = synthetic.constant(network[0], 400)
    signal_ns[200:, 0] += 3000.0
    observations = synthetic.observe(
        signal_ns, network[1], synthetic.regular_passes([0, 1, 2], 400), assumptions=synthetic.Assumptions()
    )
    stream = Stream(CalibratingFilter(exact_satellites=exact_satellites).setup_for(observations))
    stream.feed(observations)
    layout, parts = stream.kalman.layout, stream.kalman.estimate.covariance
    assert layout.large_fleet == bool(exact_satellites)
    own = np.flatnonzero(layout.states["measured"])
    dense = parts.dense[np.ix_(parts.place[own], parts.place[own])]
    local = parts.local[own][:, parts.term[own]] * (parts.block[own, None] == parts.block[own])
    assert local.any() == layout.large_fleet
    sigmas = np.sqrt((dense + local).diagonal())
    for part in (dense, local):
        correlation = part / np.outer(sigmas, sigmas)
        assert np.abs(correlation - correlation.T).max() < 1e-9
        assert np.linalg.eigvalsh(correlation).min() > -1e-9


@pytest.mark.parametrize("name", ["paper", "calibrating"])
@allowing("in no pass", "do not trust", "has failed")
def test_a_real_time_estimate_uses_nothing_from_its_future(name):
    extras = {
        "duration_hours": 3,
        "crosslinks.uwp": True,
        "downlinks.phase": True,
        "clocks.adjustments.interval_hours": 1,
    }
    observations = world(SMALL, extras, {"faults.crosslink_outliers.fraction": 0.002})[1]
    whole = estimate(observations, name)
    for epoch in (0, 37, 400, whole.steps[30].epoch, 901):
        past = estimate(observations.until(epoch), name)
        np.testing.assert_allclose(past.bias_ns, whole.bias_ns[: epoch + 1], rtol=0, atol=1e-6)
        np.testing.assert_allclose(past.sigma_ns, whole.sigma_ns[: epoch + 1], rtol=0, atol=1e-6)
