"""Each check fails a filter that has the defect it looks for, and the failure's scenario reproduces it.

Most of these filters are `paper` with one defect added. test_shipped_filters.py shows that `paper` alone passes.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import igps_sim
from estimator import Alert, Estimates
from estimator.filters.loading import load_filter
from igps_sim.testing import accuracy, check_filter
from igps_sim.testing.checks import CHECKS
from tests.helpers import scenario

PAPER = load_filter("paper", {})


class Spoiled:
    """`paper`, with its estimates passed through a function."""

    def __init__(self, spoil, **declared):
        self.spoil = spoil
        vars(self).update(declared)

    def estimate(self, observations):
        return self.spoil(PAPER.estimate(observations), observations)


def shifted(found, change_ns):
    return replace(found, bias_ns=found.bias_ns + change_ns)


def next_epoch(values):
    return np.concatenate([values[1:], values[-1:]])


def returns_nan_without_links(found, observations):
    return found if len(observations.crosslinks.satellite_a) else shifted(found, np.nan)


def drops_the_last_epoch(found, observations):
    return Estimates(found.bias_ns[:-1], found.sigma_ns[:-1])


def needs_a_pass(found, observations):
    return shifted(found, 0.0 * observations.passes.residual_ns[0])


def writes_to_its_input(found, observations):
    observations.crosslinks.offset_ns[0] = 0.0


def exits(found, observations):
    raise SystemExit(0)


def adds_unseeded_noise(found, observations):
    return shifted(found, 1e-9 * np.random.default_rng().standard_normal(found.bias_ns.shape))


def peeks_one_epoch_ahead(found, observations):
    return shifted(found, 0.01 * (next_epoch(found.bias_ns) - found.bias_ns))


def flags_a_step_before_it_comes(found, observations):
    return replace(found, usable=np.abs(next_epoch(found.bias_ns) - found.bias_ns) < 100.0)


def alerts_an_epoch_early(found, observations):
    return replace(found, alerts=[Alert(max(step.epoch - 1, 0), "clock", "all", 1.0) for step in found.steps])


def uses_a_pass_at_its_midpoint(found, observations):
    passes = observations.passes
    change_ns = np.zeros_like(found.bias_ns)
    change_ns[(passes.middle_s / observations.step_s).astype(int), passes.satellite] = 1e-3 * passes.residual_ns
    return shifted(found, change_ns)


def favours_the_first_satellite(found, observations):
    return shifted(found, 1.0 * (np.arange(len(observations.satellites)) == 0))


def knows_a_satellite_by_name(found, observations):
    return replace(found, sigma_ns=found.sigma_ns * [1.1 if sv == "7" else 1.0 for sv in observations.satellites])


def knows_a_station_by_name(found, observations):
    return shifted(found, 1.0 * ("Boulder" in observations.calibrated))


def assumes_that_links_run_upwards(found, observations):
    return shifted(found, 1.0 * np.any(observations.crosslinks.satellite_a > observations.crosslinks.satellite_b))


def reads_sample_ages_by_position(found, observations):
    age_s = observations.crosslinks.age_s
    return found if age_s is None else shifted(found, np.nan_to_num(age_s[:, :1] - age_s[:, -1:]))


def pulls_the_fleet_towards_zero(found, observations):
    return shifted(found, -0.05 * found.bias_ns.mean(axis=1, keepdims=True))


def clips_large_biases(found, observations):
    return replace(found, bias_ns=np.clip(found.bias_ns, -1e5, 1e5))


def hides_an_error_behind_sigma_and_flags(found, observations):
    return Estimates(found.bias_ns + 200.0, 100.0 * found.sigma_ns, usable=np.zeros(found.bias_ns.shape, bool))


def unchanged(found, observations):
    return found


def later_steps(found):
    return [step for step in found.steps if step.epoch > 10]


def ignores_steps(found, observations):
    bias_ns = found.bias_ns.copy()
    for step in later_steps(found):
        bias_ns[step.epoch :, step.satellite] -= step.size_ns
    return replace(found, bias_ns=bias_ns)


def follows_a_step_late(found, observations):
    bias_ns = found.bias_ns.copy()
    for step in later_steps(found):
        bias_ns[step.epoch : step.epoch + 5, step.satellite] -= step.size_ns
    return replace(found, bias_ns=bias_ns)


def never_trusts_a_stepped_clock_again(found, observations):
    usable = np.ones(found.bias_ns.shape, bool)
    for step in later_steps(found):
        usable[step.epoch :, step.satellite] = False
    return replace(found, usable=usable)


def forgets_a_silent_satellite(found, observations):
    links = observations.crosslinks
    bias_ns = found.bias_ns.copy()
    for satellite in range(bias_ns.shape[1]):
        own = (links.satellite_a == satellite) | (links.satellite_b == satellite)
        for epoch in np.flatnonzero(np.isnan(links.offset_ns[:, own]).all(axis=1))[:1]:
            bias_ns[epoch:, satellite] = bias_ns[epoch, satellite]
    return replace(found, bias_ns=bias_ns)


def drifts_after_a_gap_in_passes(found, observations):
    ready = observations.passes.ready_epoch
    gaps = np.flatnonzero(np.diff(ready) * observations.step_s > 2400.0)
    since = ready[gaps[0]] if len(gaps) else len(found.bias_ns)
    return shifted(found, 2.0 * np.maximum(np.arange(len(found.bias_ns)) - since, 0)[:, None])


class Gated:
    """`paper` behind a median of three link samples, which removes a lone outlier."""

    def estimate(self, observations):
        links = observations.crosslinks
        padded_ns = np.concatenate([links.offset_ns[:1], links.offset_ns[:1], links.offset_ns])
        median_ns = np.median([padded_ns[:-2], padded_ns[1:-1], padded_ns[2:]], axis=0)
        return PAPER.estimate(replace(observations, crosslinks=replace(links, offset_ns=median_ns)))


class AveragesEveryDownlink(Gated):
    def estimate(self, observations):
        found = super().estimate(observations)
        samples = observations.downlinks
        epoch = np.ceil(samples.time_s / observations.step_s).astype(int)
        sums_ns = np.bincount(epoch, samples.residual_ns, len(found.bias_ns))
        return shifted(found, 3e-4 * np.cumsum(sums_ns)[:, None])


class InterpolatesShortGaps:
    """Fills a short gap in a link from the samples on both sides of it, and so uses the later one too early."""

    def estimate(self, observations):
        links = observations.crosslinks
        filled_ns = links.offset_ns.copy()
        for column_ns in filled_ns.T:
            for before, after in pairwise(np.flatnonzero(np.isfinite(column_ns))):
                if 1 < after - before <= 6:
                    column_ns[before : after + 1] = np.linspace(column_ns[before], column_ns[after], after - before + 1)
        return PAPER.estimate(replace(observations, crosslinks=replace(links, offset_ns=filled_ns)))


class StartsWhereItEnded:
    def __init__(self):
        self.last_ns = 0.0

    def estimate(self, observations):
        found = shifted(PAPER.estimate(observations), 1e-6 * self.last_ns)
        self.last_ns = found.bias_ns[-1, 0]
        return found


class CachesByShape:
    def __init__(self):
        self.cache = {}

    def estimate(self, observations):
        return self.cache.setdefault(observations.crosslinks.offset_ns.shape, PAPER.estimate(observations))


class CountsCallsIntoOneArray:
    """Every call returns the same array, so a check that kept no copy would see no change."""

    bias_ns = np.zeros((5000, 100))

    def estimate(self, observations):
        self.bias_ns.flat[0] += 1.0
        view_ns = self.bias_ns[: len(observations.time_s), : len(observations.satellites)]
        return Estimates(view_ns, np.ones(view_ns.shape))


BROKEN = [
    ("valid_output", returns_nan_without_links, "bias_ns is not finite"),
    ("valid_output", drops_the_last_epoch, "must have the shape"),
    ("valid_output", needs_a_pass, "IndexError"),
    ("valid_output", writes_to_its_input, "read-only (test_broken_filters.py, line"),
    ("valid_output", exits, "SystemExit"),
    ("repeatable", adds_unseeded_noise, "in a second call"),
    ("repeatable", StartsWhereItEnded(), "in a second call"),
    ("repeatable", CachesByShape(), "after it has processed the next trial"),
    ("repeatable", CountsCallsIntoOneArray(), "`bias_ns`"),
    ("causal", peeks_one_epoch_ahead, "`bias_ns`"),
    ("causal", flags_a_step_before_it_comes, "`usable`"),
    ("causal", alerts_an_epoch_early, "the alerts change"),
    ("causal", uses_a_pass_at_its_midpoint, "`bias_ns`"),
    ("causal", InterpolatesShortGaps(), "interval_s: 120"),
    ("label_independent", reads_sample_ages_by_position, "between_epochs: true"),
    ("label_independent", favours_the_first_satellite, "`bias_ns`"),
    ("label_independent", knows_a_satellite_by_name, "`sigma_ns` of SV 7"),
    ("label_independent", knows_a_station_by_name, "`bias_ns`"),
    ("label_independent", assumes_that_links_run_upwards, "`bias_ns`"),
    ("offset_independent", pulls_the_fleet_towards_zero, "the error differs by"),
    ("converges", clips_large_biases, "start with biases of 1,000,000 ns"),
    ("converges", hides_an_error_behind_sigma_and_flags, "start with biases of 1,000 ns"),
    ("converges", Spoiled(unchanged, uses_onboard=True), "stations: 0"),
    ("consistent", hides_an_error_behind_sigma_and_flags, "0.0% are usable"),
    ("recovers_from_step", ignores_steps, "the errors of the two runs differ by"),
    ("recovers_from_step", follows_a_step_late, "The estimate is marked usable"),
    ("recovers_from_step", never_trusts_a_stepped_clock_again, "91.7% are usable"),
    ("recovers_from_outage", forgets_a_silent_satellite, "links and downlinks of SV"),
    ("recovers_from_outage", drifts_after_a_gap_in_passes, "every reference"),
    ("recovers_from_outlier", unchanged, "on the link"),
    ("recovers_from_outlier", AveragesEveryDownlink(), "in the downlinks"),
]


def name_of(value):
    return value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)


def test_every_check_has_a_broken_filter():
    assert {check for check, _, _ in BROKEN} == set(CHECKS)


@pytest.mark.parametrize(("check", "broken", "words"), BROKEN, ids=[f"{each[0]}-{name_of(each[1])}" for each in BROKEN])
def test_a_broken_filter_fails_and_its_printed_scenario_reproduces_that(check, broken, words, tmp_path):
    broken = broken if hasattr(broken, "estimate") else Spoiled(broken)
    (result,) = check_filter(broken, checks=check)
    assert not result.passed
    assert words in result.detail
    expected, found, text = result.detail.splitlines()
    assert (expected.split()[0], found.split()[0]) == ("Expected:", "Found:")

    (tmp_path / "failure.yaml").write_text(text.removeprefix("Scenario: "), "utf-8")
    printed = igps_sim.load_scenario(tmp_path / "failure.yaml")
    assert printed.model_dump(exclude={"filters"}) == result.scenario.model_dump(exclude={"filters"})
    (again,) = check_filter(broken, checks=check, scenario=printed)
    assert not again.passed
    if check != "repeatable":
        assert again.detail == result.detail


def test_a_filter_that_rejects_outliers_recovers_from_them():
    assert check_filter(Gated(), checks="recovers_from_outlier")[0].passed


def test_a_filter_that_declares_that_it_looks_ahead_is_not_checked_for_it():
    (result,) = check_filter(Spoiled(peeks_one_epoch_ahead, real_time=False), checks="causal")
    assert (result.passed, result.skipped) == (True, True)


def test_state_fails_only_the_check_for_it_and_the_users_object_is_left_alone():
    stateful = StartsWhereItEnded()
    results = check_filter(stateful, checks=["repeatable", "causal", "label_independent"])
    assert [each.passed for each in results] == [False, True, True]
    assert stateful.last_ns == 0.0


def test_an_ordinary_run_of_a_failures_scenario_shows_the_error():
    (result,) = check_filter(Spoiled(clips_large_biases), checks="converges")
    assert igps_sim.run(result.scenario).metrics["Spoiled"].signal_error_2sigma_ns > 1e5


class Receivers:
    """Reports each satellite's own receiver. Its error is Gaussian, and its σ follows from the error budget."""

    uses_onboard = True

    def __init__(self, scale=1.0, glitch_sigmas=0.0, usable_every=1):
        self.scale, self.glitch_sigmas, self.usable_every = scale, glitch_sigmas, usable_every

    def estimate(self, observations):
        told = observations.assumptions
        sizes_ns = [told.onboard_noise_ns, told.onboard_wander_ns, told.onboard_bias_ns, told.transmitter_bias_ns]
        sigma_ns = np.full(observations.onboard.offset_ns.shape, np.linalg.norm(sizes_ns))
        bias_ns = observations.onboard.offset_ns.copy()
        bias_ns[1, 0] += self.glitch_sigmas * sigma_ns[1, 0]
        usable = np.broadcast_to(np.arange(len(bias_ns))[:, None] % self.usable_every == 0, bias_ns.shape)
        return Estimates(bias_ns, self.scale * sigma_ns, usable=usable)


def with_receivers(slots, seed=1):
    fleet = {"pattern": "star", "planes": 1, "slots": slots}
    return scenario(
        {"duration_hours": 0.5, "step_s": 60, "constellation": fleet, "stations": 0, "onboard_gnss.share": 1},
        {"seed": seed},
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_right_sigma_passes_even_when_a_trial_holds_one_independent_error(seed):
    (result,) = check_filter(Receivers(), checks="consistent", scenario=with_receivers(1, seed))
    assert result.passed, result.detail


@pytest.mark.parametrize(
    ("defect", "words"),
    [
        ({"scale": 1.6}, "underconfident"),
        ({"scale": 0.7}, "overconfident"),
        ({"glitch_sigmas": 8.0}, "SV 1 at epoch 1 "),
        ({"usable_every": 2}, "are usable"),
    ],
)
def test_a_wrong_sigma_fails_in_the_mean_or_in_the_tail(defect, words):
    (result,) = check_filter(Receivers(**defect), checks="consistent", scenario=with_receivers(6))
    assert not result.passed
    assert words in result.detail
    assert not check_filter(Receivers(**defect), checks="consistent", scenario=result.scenario)[0].passed


class SigmaNeverGrows:
    def estimate(self, observations):
        found = load_filter("calibrating", {}).estimate(observations)
        return replace(found, sigma_ns=np.minimum.accumulate(found.sigma_ns), usable=None)


class TrustsReceiversTooMuch:
    uses_onboard = True

    def estimate(self, observations):
        found = load_filter("calibrating", {}).estimate(observations)
        return found if observations.onboard is None else replace(found, sigma_ns=found.sigma_ns / 10.0)


def test_a_sigma_that_does_not_grow_while_a_satellite_is_cut_off_fails(monkeypatch):
    monkeypatch.setattr(accuracy, "_CONSISTENCY_TRIALS", (1, 5, 1))  # to save time; the limits widen to match
    (result,) = check_filter(SigmaNeverGrows(), checks="consistent")
    assert not result.passed
    assert result.scenario.faults.satellite_cutoffs


def test_a_sigma_that_is_wrong_only_with_receivers_on_board_fails(monkeypatch):
    monkeypatch.setattr(accuracy, "_CONSISTENCY_TRIALS", (1, 1, 1))
    (result,) = check_filter(TrustsReceiversTooMuch(), checks="consistent")
    assert "overconfident" in result.detail
    assert result.scenario.onboard_gnss.share


def returns_zeros(found, observations):
    return replace(found, bias_ns=np.zeros_like(found.bias_ns))


@pytest.mark.filterwarnings("ignore::estimator.InputWarning")
def test_convergence_is_not_claimed_on_a_system_with_no_reference_that_the_filter_uses():
    (result,) = check_filter(Spoiled(returns_zeros), checks="converges", scenario=with_receivers(4))
    assert result.skipped
    (result,) = check_filter(Receivers(), checks="converges", scenario=with_receivers(4))
    assert (result.passed, result.skipped) == (True, False)


class Denied(Receivers):
    """Holds its last estimate for ever once its receiver has lost GNSS."""

    def estimate(self, observations):
        found = super().estimate(observations)
        bias_ns = found.bias_ns.copy()
        for epoch in np.flatnonzero(np.isnan(bias_ns).any(axis=1))[:1]:
            bias_ns[epoch:] = bias_ns[epoch - 1]
        return replace(found, bias_ns=bias_ns)


@pytest.mark.parametrize(
    ("broken", "check", "words"),
    [(Receivers(), "recovers_from_outlier", "in the receiver of"), (Denied(), "recovers_from_outage", "gnss_denials")],
)
def test_the_recovery_checks_disturb_receivers_too(broken, check, words):
    system = igps_sim.load_scenario(with_receivers(1), {"clocks.frequency_offset": 1e-8})  # a held estimate drifts
    (result,) = check_filter(broken, checks=check, scenario=system)
    assert "same run without `faults`" in result.detail
    assert words in result.detail
