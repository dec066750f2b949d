"""Compiled loops against plain NumPy."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator import Assumptions
from estimator.filters.calibrating.fast.monitor import FAILED, USED, Monitor
from estimator.filters.calibrating.faults import replay
from estimator.filters.calibrating.faults import search as searching
from estimator.filters.calibrating.faults.parts import Part
from estimator.filters.calibrating.faults.sample_candidates import Failing, Scope, candidates_of
from estimator.filters.calibrating.faults.search import search
from estimator.filters.calibrating.model.clock import figures_of
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow.matrices import Entries, Sparse, add_product, add_square
from estimator.filters.calibrating.slow.views import View, group_means
from estimator.support.selection import median, upper_median
from estimator.support.symmetric import mirror


@pytest.mark.parametrize(("height", "width", "count"), [(0, 3, 0), (1, 1, 2), (6, 9, 5), (37, 41, 300)])
def test_sparse_products_are_the_dense_ones(height, width, count):
    generator = np.random.default_rng(height)
    entries = Entries(
        generator.integers(0, max(height, 1), count), generator.integers(0, width, count), generator.random(count)
    )
    dense, sparse = np.zeros((height, width)), Sparse.of(entries, (height, width))
    for row, column, value in zip(*entries, strict=True):
        dense[row, column] += value
    other = generator.standard_normal((width, 7))
    covariance = other @ other.T
    around = sparse.around(covariance)
    mirror(around)
    lower = sparse.split(height // 2)[1]
    for ours, plain in (
        (sparse @ other, dense @ other),
        (sparse @ other[:, 0], dense @ other[:, 0]),
        (sparse.after(other.T), other.T @ dense.T),
        (around, dense @ covariance @ dense.T),
        (lower.transposed() @ np.eye(lower.shape[0]), dense[height // 2 :].T),
    ):
        np.testing.assert_allclose(ours, plain, atol=1e-11, strict=True)


def test_products_are_added_in_place():
    generator = np.random.default_rng(1)
    start, left, right = generator.standard_normal((5, 5)), *generator.standard_normal((2, 5, 3))
    matrix = start.copy()
    add_product(matrix, left, right)
    add_square(matrix, -1.0, left.T)
    np.testing.assert_allclose(matrix, start + left @ right.T - np.tril(left @ left.T))


def test_what_would_be_changed_in_a_copy_or_read_past_its_end_is_refused():
    entries = Entries(np.array([0]), np.array([4]), np.ones(1))
    with pytest.raises(ValueError, match="cannot meet"):
        Sparse.of(entries, (1, 5)) @ np.ones(3)
    with pytest.raises(ValueError, match="in place"):
        add_square(np.zeros((5, 5), order="F"), 1.0, np.ones((2, 5)))


def test_means_over_groups():
    generator = np.random.default_rng(2)
    group, share, covariance = np.array([0, 0, 2, 0, 2]), generator.random(5), generator.random((9, 9))
    view = View(generator.integers(0, 9, (5, 2)), np.ones((1, 2)), np.zeros(1))
    weights = (group[:, None] == group) * share
    np.testing.assert_allclose(group_means(covariance[:5], group, share), weights @ covariance[:5])
    plain = np.einsum("mf,mafb->mab", weights, covariance[view.states][:, :, view.states])
    np.testing.assert_allclose(view.with_group(view, covariance, group, share), plain)


@given(st.lists(st.integers(-3, 3) | st.floats(-1e9, 1e9), min_size=1, max_size=40))
def test_medians_with_and_without_ties(values):
    assert median(np.array(values, float)) == np.median(values)
    assert upper_median(np.array(values, float)) == sorted(values)[len(values) // 2]


@pytest.mark.parametrize(("candidates", "seed"), [(0, 0), (1, 0), (8, 1), (8, 2), (10, 3)])
def test_the_search_finds_nearly_all_the_weight_of_trying_every_set(candidates, seed):
    generator = np.random.default_rng(seed)
    signatures = 4.0 * generator.standard_normal((30, 2 * candidates))
    innovations = signatures[:, :6].sum(axis=1) + generator.standard_normal(30)
    score, information, log_odds = innovations @ signatures, signatures.T @ signatures, np.full(candidates, 2.0)
    plain = {}
    for held in (each for size in range(candidates + 1) for each in combinations(range(candidates), size)):
        own = [2 * each + half for each in held for half in (0, 1)]
        normal = np.eye(len(own)) + information[np.ix_(own, own)]
        plain[held] = (
            2.0 * len(held) + (score[own] @ np.linalg.solve(normal, score[own]) - np.linalg.slogdet(normal)[1]) / 2
        )
    found = search(score / 2.0, information / 4.0, np.full(len(score), 2.0), log_odds, np.arange(candidates), -16.0)
    sets = [tuple(np.flatnonzero(holds)) for holds in found.holds]
    assert len(set(sets)) == len(sets)
    assert found.log_weights.tolist() == pytest.approx([plain[each] for each in sets])
    assert found.log_weights.tolist() == pytest.approx(sorted(found.log_weights, reverse=True))
    assert np.logaddexp.reduce(found.log_weights) > np.logaddexp.reduce(list(plain.values())) - 0.01


def test_the_search_has_room_when_it_passes_its_limit_of_visits(monkeypatch):
    """Run as plain Python, where an index out of bounds is an error."""
    for name in ("_search", "_rank"):
        monkeypatch.setattr(searching, name, getattr(searching, name).py_func)
    monkeypatch.setattr(searching, "_MOST_VISITS", 20)
    monkeypatch.setattr(searching, "_MOST_HYPOTHESES", 3)
    found = search(np.linspace(40.0, 50.0, 30), 9.0 * np.eye(30), np.ones(30), np.zeros(15), np.arange(15), -16.0)
    assert found.holds[0].all()


TIMES = np.array([[1.0, 4.0, 7.0, 10.0], [2.0, 5.0, 8.0, 11.0]])


def two_links_in_turn():
    """From satellite 0 to 1, and from 1 to 2. Each one's last sample has failed."""
    watcher = Monitor.of(Model(Assumptions(), 10.0, 100.0))
    watcher.enrol(np.arange(3), np.arange(2), np.array([[0, 1, 0], [1, 2, 0]]))
    for name, value in {"entries": 4, "failing": 1, "interval": 3, "white": 0.7, "walk": 0.02}.items():
        watcher.channels[name] = value
    samples_ns = np.random.default_rng(3).normal(0.0, 9.0, TIMES.shape)
    window = {"time": TIMES, "sample_ns": samples_ns, "hint_ns2": np.inf, "p00": 2.0, "p11": 0.3}
    for name, value in (window | {"status": [USED, USED, USED, FAILED], "serial": np.arange(8).reshape(2, 4)}).items():
        watcher.window[name][:, :4] = value
    watcher.watched[:] = 7.0, 8.0, 8.0
    scope = Scope(np.arange(2), np.arange(3), 10.0, 11.0, 3)
    failing = {each: Failing.of(watcher, each) for each in range(2)}
    figures = np.full(3, figures_of(Assumptions()))
    return watcher, candidates_of(watcher, scope, failing, figures, np.zeros(3), 10.0), figures[0]


def test_a_clock_may_have_stepped_before_each_recent_sample_of_its_links():
    _, candidates, figures = two_links_in_turn()
    steps = candidates[candidates["part"] == Part.CLOCK]
    plain = []
    for satellite, times in enumerate((TIMES[0], np.sort(TIMES.ravel()), TIMES[1])):
        recent = times[1:] > 10.0 - 2 * 3
        plain += [(satellite, *span) for span in zip(times[:-1][recent], times[1:][recent], strict=True)]
    assert steps[["member", "after", "onset"]].tolist() == plain
    np.testing.assert_allclose(steps["odds"], figures["steps_per_s"] * 10.0 * (steps["onset"] - steps["after"]))


def test_the_evidence_of_a_window_is_that_of_generalised_least_squares():
    watcher, candidates, _ = two_links_in_turn()
    score, information = 0.0, 0.0
    for number, (channel, entries) in enumerate(zip(watcher.channels, watcher.window[:, 1:4], strict=True)):
        age = entries["time"] - TIMES[number, 0]
        early, late = np.minimum.outer(age, age), np.maximum.outer(age, age)
        covariance = 2.0 + 0.3 * early * late + 0.7 * early + 0.02 * early**2 * (3.0 * late - early) / 6.0
        weight = np.linalg.inv(covariance + watcher.white_ns2()[0] * np.eye(3))
        member, since = candidates["member"], entries["time"][:, None] - candidates["onset"]
        sign = np.where(
            candidates["part"] == Part.CLOCK,
            1.0 * (member == channel["a"]) - (member == channel["b"]),
            member == number,
        )
        step = sign * np.where(candidates["part"] == Part.POINT, since == 0.0, since >= 0.0)
        signatures = np.stack([step, step * since], axis=2).reshape(3, -1)
        score = score + signatures.T @ weight @ entries["sample_ns"]
        information = information + signatures.T @ weight @ signatures
    ours = replay.evidence(watcher.watch(), np.arange(2), candidates)
    np.testing.assert_allclose(ours[0], score, atol=1e-12)
    np.testing.assert_allclose(ours[1], information, atol=1e-12)
