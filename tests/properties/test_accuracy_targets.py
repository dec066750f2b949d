"""The accuracy targets, as means over seeds 1 to 10 of the paper's scenario."""

from benchmarks.accuracy import over_seeds
from tests.helpers import rms, run

SHORT = {"duration_hours": 8}


def test_the_paper_is_reproduced_and_beaten():
    table = over_seeds(10, {}).groupby("filter")
    paper, calibrating = table.mean().loc["paper"], table.mean().loc["calibrating"]
    assert table.max_signal_error_ns.max().max() < 500
    assert 130 <= paper.adjustments <= 165
    assert 25 <= paper.formal_error_mean_ns < paper.formal_error_99th_percentile_ns <= 45

    assert paper.signal_error_2sigma_ns <= 200
    assert paper.step_error_2sigma_ns <= 30
    assert 170 <= paper.downlink_residual_2sigma_ns <= 250
    assert paper.detected_share_above_200ns >= 0.99
    assert paper.mean_nees > 10  # it ignores hardware biases

    assert calibrating.signal_error_2sigma_ns <= 30
    assert 0.7 <= calibrating.mean_nees <= 1.4
    assert calibrating.step_error_2sigma_ns <= 8
    assert calibrating.detected_share_above_100ns >= 0.995
    assert calibrating.false_resets <= 2


def test_uwp_sharpens_steps_and_smoothing_lowers_the_error():
    plain = run(SHORT, {"filters": ["calibrating", "smoothed"]}).metrics
    precise = run(SHORT, {"filters": "calibrating", "crosslinks.uwp": True, "downlinks.phase": True})
    # The metric also takes in a slow update that happens to fall on a step, so the sizes themselves are compared.
    true, errors_ns = precise.truth.adjustments, []
    for epoch, satellite, size_ns in precise.estimates["calibrating"].steps:
        own = true.size_ns[(true.satellite == satellite) & (abs(true.time_s - 10.0 * epoch) <= 10.0)]
        errors_ns += list(size_ns - own)
    assert len(errors_ns) > 30
    assert 2.0 * rms(errors_ns) <= 3 < plain["calibrating"].step_error_2sigma_ns
    assert plain["smoothed"].signal_error_2sigma_ns < plain["calibrating"].signal_error_2sigma_ns
    assert plain["smoothed"].step_error_2sigma_ns <= 8
