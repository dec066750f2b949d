"""When is it worth updating every state? A block ends at its planned length, or sooner on one of these triggers."""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.fast.follower import Follower
from estimator.filters.calibrating.model.samples import NEVER, SYSTEM_TIME
from estimator.filters.calibrating.slow.prediction import Prediction
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place

SURPRISE_SIGMAS = 6.0
_MUCH_BETTER = 3.0  # in variance: a downlink against what is known of its satellite
_WORTH_HAVING = 0.1  # the same, for a downlink to be any help
GROWTH = 1.35  # of a variance within a block
_SHORTEST_SHARE = 16  # growth ends no block before this share of the longest
_WORTH_A_BLOCK = 0.1  # of the fleet's variance, for one epoch
_PATIENT_SHARE = 8  # what buys less waits for this share of the longest
_MOST_ROWS = 1500  # of downlinks. An update costs the cube of its rows, so beyond this two blocks are cheaper than one.
# Page's cumulative sum of a track's residuals, in σ of their white noise, beyond so many σ of their slow errors.
_SLOW_SIGMAS = 4.0
_LARGEST_SIGMAS = 4.0  # that one sample counts for, so that it takes a run of them
_DRIFT_SIGMAS = 0.5
_ALARM_SIGMAS = 13.0

PAIR = np.dtype(  # a station and a satellite
    [
        ("information", "f8"),  # in 1/ns², from the white noise alone of the samples that wait for the block's end
        ("sum", "f8"),  # signed
        ("since_s", "f8"),  # the first sample of that sum
        ("quiet_until_s", "f8"),  # after an alarm
        ("last_s", "f8"),
        ("interval_s", "f8"),  # between its samples within a pass; 0 until known
    ]
)
LATEST = np.dtype(  # a satellite's latest downlink sample
    [
        ("time", "f8"),  # in epochs
        ("leeway_ns2", "f8"),  # square of the largest step that it would hide; infinite if it is far from the estimate
    ]
)
STATION = np.dtype(
    [
        ("bias_ns", "f8"),
        ("white_ns2", "f8"),
        ("lasting_ns2", "f8"),  # what a track there keeps, however long
        ("atmosphere_ns2", "f8"),  # what may come on top of that, near the horizon
    ]
)


class Waiting(NamedTuple):
    """What the downlinks that wait for the end of the block would tell."""

    pairs: np.ndarray  # (station, satellite) of PAIR
    best_ns2: Floats  # (satellite,) variance of its best track so far
    first_ns2: Floats  # (satellite,) what downlinks could take off its variance when the block began
    latest: np.ndarray  # (satellite,) of LATEST
    alarm_s: Floats  # (1,) when a track began to disagree with the estimates; NaN if none has


def planned_span(epochs_so_far: int, longest: int, rows_per_epoch: float) -> int:
    """Blocks double from a cold start, while rates are being learnt."""
    affordable = int(_MOST_ROWS / rows_per_epoch) if rows_per_epoch else longest
    return max(min(epochs_so_far, longest, max(affordable, longest // _SHORTEST_SHARE)), 1)


@in_place
def _errors_ns2(station: np.void, sample: np.void) -> tuple[float, float]:
    """A downlink sample's white noise, and what its track keeps."""
    white_ns2 = sample["sigma_ns"] ** 2 if sample["sigma_ns"] > 0.0 else station["white_ns2"]
    return white_ns2, station["lasting_ns2"] + sample["holdover_ns"] ** 2


@in_place
def note_worth(waiting: Waiting, station: np.void, sample: np.void, ready: bool) -> None:
    """How well its track would measure the satellite, if it is `ready` to be used."""
    pair = waiting.pairs[sample["station"], sample["satellite"]]
    white_ns2, lasting_ns2 = _errors_ns2(station, sample)
    pair["information"] += 1.0 / white_ns2
    if ready:
        track_ns2 = 1.0 / pair["information"] + lasting_ns2
        waiting.best_ns2[sample["satellite"]] = min(waiting.best_ns2[sample["satellite"]], track_ns2)


@in_place
def note_residual(
    waiting: Waiting,
    station: np.void,
    sample: np.void,
    signal_ns: float,
    signal_ns2: float,
    pass_s: float,
    step_s: float,
) -> None:
    """Whether it agrees with `signal_ns`, the estimate at its time, which has not used it."""
    pair = waiting.pairs[sample["station"], sample["satellite"]]
    white_ns2, lasting_ns2 = _errors_ns2(station, sample)
    residual_ns = sample["residual_ns"] + signal_ns - station["bias_ns"]
    leeway_ns2 = _SLOW_SIGMAS**2 * (white_ns2 + lasting_ns2 + station["atmosphere_ns2"] + signal_ns2)
    latest = waiting.latest[sample["satellite"]]
    latest["time"] = sample["time_s"] / step_s
    latest["leeway_ns2"] = leeway_ns2 if residual_ns**2 < leeway_ns2 else np.inf

    side = np.sign(pair["sum"] if pair["sum"] else residual_ns)
    beyond_ns = side * residual_ns - _SLOW_SIGMAS * np.sqrt(lasting_ns2 + station["atmosphere_ns2"] + signal_ns2)
    if not pair["sum"]:
        pair["since_s"] = sample["time_s"]
    if 0.0 < sample["time_s"] - pair["last_s"] < pass_s / 4.0:
        pair["interval_s"] = sample["time_s"] - pair["last_s"]
    pair["last_s"] = sample["time_s"]
    if pair["interval_s"] > step_s and beyond_ns > _LARGEST_SIGMAS * np.sqrt(white_ns2):  # a run would take too long
        waiting.alarm_s[0] = sample["time_s"]
    total = abs(pair["sum"]) + min(beyond_ns / np.sqrt(white_ns2), _LARGEST_SIGMAS) - _DRIFT_SIGMAS
    pair["sum"] = side * max(total, 0.0)
    if total > _ALARM_SIGMAS:
        pair["sum"] = 0.0
        if sample["time_s"] > pair["quiet_until_s"]:
            pair["quiet_until_s"] = sample["time_s"] + pass_s / 4.0
            waiting.alarm_s[0] = pair["since_s"]


@in_place
def downlink_trigger(
    waiting: Waiting, reducible_ns2: Floats, variance_ns2: Floats, members: Ints, ahead: int, longest: int
) -> bool:
    """A downlink disagrees, is much better than what is known, or waits while its satellite's variance grows.

    The last two can wait a little, if they would buy the fleet little. A track of variance b takes r² / (r + b) off the
    reducible variance r of each of the `members` of its satellite's group. That is weighed against the geometric mean
    of all variances, so that one poor clock cannot make the rest wait.
    """
    if not np.isnan(waiting.alarm_s[0]):
        return True
    bought_ns2 = 0.0
    for i, own_ns2 in enumerate(reducible_ns2):
        best_ns2 = waiting.best_ns2[i]
        grown = own_ns2 > max(GROWTH * waiting.first_ns2[i], _WORTH_HAVING * best_ns2)
        if own_ns2 > _MUCH_BETTER * best_ns2 or (grown and ahead * _SHORTEST_SHARE >= longest):
            bought_ns2 = max(bought_ns2, members[i] * own_ns2**2 / (own_ns2 + best_ns2))
    if not bought_ns2:
        return False
    total = 0.0
    for each_ns2 in variance_ns2:
        total += np.log(each_ns2)
    fleet_ns2 = len(variance_ns2) * np.exp(total / len(variance_ns2))
    return ahead * bought_ns2 > _WORTH_A_BLOCK * fleet_ns2 or ahead * _PATIENT_SHARE >= longest


@in_place
def channel_trigger(
    channels: np.ndarray, follower: Follower, prediction: Prediction, epoch: int, ahead: int, slack_ns2: Floats
) -> bool:
    """A channel joins two groups, or the prediction cannot account for it."""
    triggered = False
    for index, channel in enumerate(channels):
        if channel["believed"] == epoch:
            allowed_ns2 = follower.stray_ns2[index] + slack_ns2[index] / ahead
            for end in (channel["a"], channel["b"]):
                if end != SYSTEM_TIME:
                    allowed_ns2 += prediction.gain_ns2[ahead, end] + follower.clocks[end]["loosened_ns2"]
            allowed_ns2 += prediction.common_ns2[ahead, channel["a"]] * (channel["b"] == SYSTEM_TIME)
            triggered |= prediction.joins[index] or follower.stray_ns[index] ** 2 > SURPRISE_SIGMAS**2 * allowed_ns2
    return triggered


@in_place
def is_overdue(channel: np.ndarray, epoch: int) -> np.ndarray:
    """A receiver whose sample was due at this epoch. For one record, or an array of them."""
    due = (
        (channel["sampled"] != NEVER) & (channel["interval"] > 0) & (epoch - channel["sampled"] == channel["interval"])
    )
    return due & (channel["b"] == SYSTEM_TIME)
