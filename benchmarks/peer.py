"""The paper's filter on statsmodels' compiled Kalman filter, the fastest general one that we know in Python.

It cannot test innovations and reset a clock as it goes. So it is told each reset and each carried pass beforehand, by
the FilterPy version, and only its compiled loop is timed. Both favour it.
"""

import time
from itertools import pairwise

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE, MEMORY_NO_FILTERED, KalmanFilter

from benchmarks.references import Decisions, FilterPyPaper
from estimator import Estimates, Observations
from estimator.filters.paper import PaperFilter

# Its fastest setting here. Keeping its other outputs, or its univariate method, takes half as long again.
_LEAN = MEMORY_CONSERVE & ~MEMORY_NO_FILTERED


class StatsmodelsPaper:
    def __init__(self, observations: Observations) -> None:
        self._tuning, self._told = PaperFilter(), Decisions({}, [])
        FilterPyPaper().follow(observations, self._told)
        self._links, self._count = self._tuning.tables(observations)[0], len(observations.satellites)
        self._noise_ns2 = self._tuning.process_noise_ns2 * observations.step_s / 10.0

    def estimate(self) -> tuple[Estimates, float]:
        """And the seconds that statsmodels took. It is started again at each reset."""
        unit, reset_ns2, epochs = np.eye(self._count), self._tuning.reset_sigma_ns**2, len(self._links.offset_ns)
        x, p, seconds = np.zeros(self._count), reset_ns2 * unit, 0.0
        bias_ns, variance_ns2 = np.zeros((2, epochs, self._count))
        for first, stop in pairwise(sorted({0, *self._told.resets, epochs})):
            which = self._told.resets.get(first, [])
            p[which], p[:, which] = 0.0, 0.0
            p[which, which] = reset_ns2
            model = self._model(first, stop)
            model.initialize_known(x, p)
            model._initialize_filter()  # the allocation that its public `filter` would include
            started_s = time.perf_counter()
            result = model._filter()
            seconds += time.perf_counter() - started_s
            states, covariances = np.asarray(result.filtered_state), np.asarray(result.filtered_state_cov)
            bias_ns[first:stop], variance_ns2[first:stop] = states.T, covariances.diagonal()
            x, p = states[:, -1].copy(), covariances[..., -1] + self._noise_ns2 * unit
        return Estimates(bias_ns, np.sqrt(variance_ns2)), seconds

    def _model(self, first: int, stop: int) -> KalmanFilter:
        """Rows are scaled to unit variance: the links, then a place for each pass of an epoch."""
        links, unit = self._links, np.eye(self._count)
        passes = [each for each in self._told.passes if first <= each[0] < stop]
        places = np.bincount([epoch - first for epoch, *_ in passes], minlength=1).max()
        rows, scale = len(links.a) + places, links.variance_ns2**-0.5
        measured, design = np.full((stop - first, rows), np.nan), np.zeros((rows, self._count, stop - first), order="F")
        measured[:, : len(scale)] = links.offset_ns[first:stop] * scale
        design[: len(scale)] = ((unit[links.a] - unit[links.b]) * scale[:, None])[..., None]
        for epoch, satellite, signal_ns, variance_ns2 in passes:
            row = len(scale) + np.isnan(measured[epoch - first, len(scale) :]).argmax()
            measured[epoch - first, row] = signal_ns * variance_ns2**-0.5
            design[row, satellite, epoch - first] = variance_ns2**-0.5
        model = KalmanFilter(rows, self._count, tolerance=0, conserve_memory=_LEAN)
        model.bind(measured)
        model.design, model.obs_cov = design, np.eye(rows)
        model.transition, model.selection, model.state_cov = unit, unit, self._noise_ns2 * unit
        return model
