"""The warning about failed components."""

from dataclasses import replace

import pytest

import estimator
from benchmarks.drawn import draw_system
from estimator import Alert, InputWarning
from estimator.diagnostics import warn_of_doubts
from tests.helpers import world

ADVICE = "assumed values of in_plane_systematic_ns and cross_plane_systematic_ns are too small"
UNDERSTATED = draw_system(6063) | {"duration_hours": 1, "faults": {}}  # the links' errors are ten times those assumed


def test_links_whose_errors_are_assumed_too_small_get_advice_on_the_assumptions():
    with pytest.warns(InputWarning, match=f"has failed: link .*{ADVICE}"):
        estimator.estimate(world(UNDERSTATED)[1])


@pytest.fixture(scope="module")
def healthy():
    observations = world(UNDERSTATED | {"assumptions": {}})[1]
    estimates = estimator.estimate(observations)
    assert not estimates.alerts
    return observations, estimates


@pytest.mark.parametrize(
    ("third", "is_advised"),
    [
        (Alert(9, "link", "3-4", 10.0), True),
        (Alert(9, "link", "3-4", 10.0, certain=False), False),
        (Alert(9, "link", "1-2", 10.0), False),
        (Alert(9, "clock", "4", 10.0), False),
    ],
)
def test_the_advice_needs_certain_alerts_for_three_different_links(healthy, third, is_advised):
    observations, estimates = healthy
    alerts = [Alert(5, "link", "1-2", 10.0), Alert(7, "link", "2-3", 10.0), third]
    with pytest.warns(InputWarning, match="has failed") as caught:
        warn_of_doubts(observations, replace(estimates, alerts=alerts))
    (warning,) = caught
    assert (ADVICE in str(warning.message)) == is_advised
