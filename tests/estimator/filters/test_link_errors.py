"""Links whose systematic errors are far larger than the filter was told."""

import numpy as np
import pytest

from estimator import estimate
from estimator.diagnostics import evidence
from estimator.filters.calibrating.covariance import Covariance
from tests.helpers import allowing, rms, world

MESH = {"duration_hours": 1.5, "constellation.planes": 3, "constellation.node_spacing_deg": 31.6}
TOO_SMALL = {"assumptions": {"in_plane_systematic_ns": 1.0, "cross_plane_systematic_ns": 2.0}}
pytestmark = allowing("has failed", "faster method")


def test_a_widened_covariance_is_that_of_the_old_gain_under_the_true_prior():
    """The Joseph form gives the error covariance of any gain, whether or not that gain is optimal."""
    generator = np.random.default_rng(1)
    priors, design = generator.uniform(1.0, 4.0, 6), generator.standard_normal((4, 6))
    gain = np.diag(priors) @ design.T @ np.linalg.inv(design @ np.diag(priors) @ design.T + np.eye(4))
    left = np.eye(6) - gain @ design
    covariance, states = Covariance(), np.arange(1, 7)
    covariance.grow(7)
    covariance.place[states], covariance.weight[states] = covariance.new_places(6), 1.0
    covariance.dense[1:, 1:] = left @ np.diag(priors)

    covariance.widen(states[:3], priors[:3], 50.0)
    true_priors = priors * np.repeat([50.0, 1.0], 3)
    np.testing.assert_allclose(covariance.dense[1:, 1:], left @ np.diag(true_priors) @ left.T + gain @ gain.T)


@pytest.mark.parametrize(
    ("name", "options"), [("calibrating", {}), ("calibrating", {"exact_satellites": 1}), ("smoothed", {})]
)
def test_link_errors_that_are_ten_times_the_assumed_ones_are_estimated(name, options):
    _, observations, truth = world(MESH, TOO_SMALL)
    found = estimate(observations, name, **options)
    assert 10.0 / 3.0 < found.assumptions.in_plane_systematic_ns < 10.0 * 3.0
    verdicts = {each.key: each.verdict for each in evidence(observations, found)}
    assert verdicts["cross_plane_systematic_ns"] == "larger"
    if not options:  # the method for large fleets still names a healthy link now and then
        assert not [alert for alert in found.alerts if alert.epoch > 270]
    assert rms(((found.bias_ns - truth.signal_ns) / found.sigma_ns)[270:]) < 2.0


def test_one_failed_link_does_not_change_the_assumption():
    failure = {"faults.anomalies": [{"part": "link", "sv_a": 1, "sv_b": 2, "start_hours": 0.05, "step_ns": 1e5}]}
    found = estimate(world(MESH, failure)[1])
    assert found.assumptions.in_plane_systematic_ns == 10.0
    assert {alert.name for alert in found.alerts if alert.certain} == {"1-2"}
