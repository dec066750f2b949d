"""How noisy is one downlink sample, and which samples are gross errors?"""

from dataclasses import dataclass, field

import numpy as np

from estimator.filters.calibrating.model.samples import RESOLUTION_NS
from estimator.support.arrays import Flags, Floats, Ints, blanked
from estimator.support.compiled import kernel
from estimator.support.selection import upper_median

_MEDIAN_TO_SIGMA = 1.4826
_FEWEST = 8  # second differences from which a spread is taken
_CAUTION = 30.0  # a variance from n of them is raised by this / n, as it may be low by chance
_MEMORY = 2000.0
_SPREAD_CLIP_SIGMAS = 4.5
_CHANGED = 9.0  # a variance that has fallen by this factor starts afresh
_SAMPLE_CLIP_SIGMAS = 3.5
FEWEST_TO_CLIP = 5
_BAND_OBLIQUITIES = (1.5, 2.5, 4.0)  # real samples are up to ten times noisier near the horizon
BANDS = len(_BAND_OBLIQUITIES) + 1
_UNSEEN_BAND = 4.0  # in variance, over the worst that the station has shown


@dataclass
class StationNoise:
    """For each station and band of elevation. From second differences along tracks, in which clocks cancel."""

    sum_ns2: Floats = field(default_factory=lambda: np.zeros((0, BANDS)))  # (station, band)
    count: Floats = field(default_factory=lambda: np.zeros((0, BANDS)))

    def enrol(self, stations: Ints) -> None:
        self.sum_ns2 = blanked(self.sum_ns2, stations)
        self.count = blanked(self.count, stations)

    def found(self) -> Flags:
        """(station,) whether it has shown its noise in any band."""
        return self.count.max(axis=1) >= _FEWEST

    def variance_ns2(self, assumed_ns2: float) -> Floats:
        """(station, band)."""
        count = np.maximum(self.count, 1.0)
        shown = self.count >= _FEWEST
        shown_ns2 = shown * self.sum_ns2 / count * (1.0 + _CAUTION / count)
        guess_ns2 = np.where(self.found(), _UNSEEN_BAND * shown_ns2.max(axis=1), assumed_ns2)
        return np.maximum(np.where(shown, shown_ns2, guess_ns2[:, None]), RESOLUTION_NS**2)

    def learn(self, band: Ints, differences_ns: Floats, assumed_ns2: float) -> None:
        """The differences are scaled to the noise of one sample."""
        order = np.argsort(band.astype(np.int16), kind="stable")
        edges = np.searchsorted(band[order], np.arange(self.count.size + 1))
        before_ns2 = self.variance_ns2(assumed_ns2).ravel()
        _add_squares(differences_ns[order] ** 2, edges, before_ns2, self.sum_ns2.ravel(), self.count.ravel())


@kernel
def _add_squares(squares_ns2: Floats, edges: Ints, before_ns2: Floats, sum_ns2: Floats, count: Floats) -> None:
    """To running sums, one for the squares between each two `edges`, leaving out gross errors."""
    for band in range(len(count)):
        own_ns2 = squares_ns2[edges[band] : edges[band + 1]]
        if not len(own_ns2):
            continue
        spread_ns2 = before_ns2[band]
        few = len(own_ns2) < _FEWEST  # too few to tell a gross error from a noisy station, so they are only clipped
        if not few:
            spread_ns2 = _MEDIAN_TO_SIGMA**2 * upper_median(own_ns2.copy())
            if len(own_ns2) > _CAUTION and _CHANGED * spread_ns2 * count[band] < sum_ns2[band]:
                sum_ns2[band] = count[band] = 0.0
            spread_ns2 = max(spread_ns2, before_ns2[band] * (count[band] >= _FEWEST))
        kept = min(1.0, _MEMORY / max(count[band], 1.0))
        sum_ns2[band] *= kept
        count[band] *= kept
        for square_ns2 in own_ns2:
            if few or square_ns2 <= _SPREAD_CLIP_SIGMAS**2 * spread_ns2:
                sum_ns2[band] += min(square_ns2, _SPREAD_CLIP_SIGMAS**2 * spread_ns2)
                count[band] += 1.0


def band_of(samples: np.ndarray) -> Ints:
    """One number for each sample's station and band."""
    band = samples["station"] * BANDS
    obliquity = samples["obliquity"].copy()
    for edge in _BAND_OBLIQUITIES:
        band += obliquity > edge
    return band


def second_differences(time_s: Floats, value_ns: Floats) -> Floats:
    """Of each sample from the line through its neighbours, scaled so that white noise keeps its size."""
    whole_s = time_s[2:] - time_s[:-2]
    late = np.divide(time_s[1:-1] - time_s[:-2], whole_s, out=np.zeros(len(whole_s)), where=whole_s > 0.0)
    off_ns = value_ns[1:-1] - (1.0 - late) * value_ns[:-2] - late * value_ns[2:]
    return off_ns / np.sqrt(1.0 + late**2 + (1.0 - late) ** 2)


@kernel
def believable(time_s: Floats, value_ns: Floats, white_ns2: Floats, edges: Ints) -> Flags:
    """Between each two `edges`, the samples near a line that medians put through them."""
    kept = np.ones(len(time_s), np.bool_)
    work = np.empty(len(time_s))
    for point in range(len(edges) - 1):
        first = edges[point]
        count = edges[point + 1] - first
        if count < FEWEST_TO_CLIP:
            continue
        times_s = time_s[first:]
        values_ns = value_ns[first:]
        half = count // 2
        for i in range(count - half):
            work[i] = (values_ns[i + half] - values_ns[i]) / max(times_s[i + half] - times_s[i], 1e-9)
        slope = upper_median(work[: count - half])
        for i in range(count):
            work[i] = values_ns[i] - slope * (times_s[i] - times_s[0])
        middle_ns = upper_median(work[:count])
        for i in range(count):
            work[i] = abs(work[i] - middle_ns)
        spread_ns2 = (_MEDIAN_TO_SIGMA * upper_median(work[:count])) ** 2
        for i in range(count):
            off_ns = values_ns[i] - slope * (times_s[i] - times_s[0]) - middle_ns
            kept[first + i] = off_ns**2 <= _SAMPLE_CLIP_SIGMAS**2 * max(white_ns2[first + i], spread_ns2)
    return kept
