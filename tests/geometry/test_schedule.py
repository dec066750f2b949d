"""Links that take turns."""

import numpy as np
import pytest

from igps_sim import InputError
from tests.helpers import run, world

SHORT = {"duration_hours": 2, "stations": 1}


@pytest.mark.parametrize(("interval_s", "most_at_once"), [(20, 3), (50, 1), (60, 1), (300, 1)])
def test_each_link_is_measured_once_an_interval_and_a_satellites_links_take_turns(interval_s, most_at_once):
    always, in_turn = (world(SHORT, {"crosslinks.interval_s": each})[1].crosslinks for each in (None, interval_s))
    have, turns = np.isfinite(in_turn.offset_ns), interval_s // 10
    assert np.array_equal(in_turn.offset_ns[have], always.offset_ns[have])
    counts, live = (np.isfinite(each.offset_ns[:720]).reshape(-1, turns, have.shape[1]) for each in (in_turn, always))
    assert (counts.sum(axis=1)[live.all(axis=1)] == 1).all()
    ends = np.eye(66)[in_turn.satellite_a] + np.eye(66)[in_turn.satellite_b]
    assert (have @ ends).max() <= most_at_once


def test_an_interval_between_epochs_is_refused():
    with pytest.raises(InputError, match="multiple of step_s, which is 10"):
        run({"crosslinks.interval_s": 25})
