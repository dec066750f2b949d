"""A filter of your own, in thirty lines. Name it in a scenario as my_filter.py:MyFilter."""

import numpy as np

from estimator import Estimates, Observations


class MyFilter:
    """Each epoch, least squares on the crosslinks. Each pass nudges the whole network towards itself."""

    def __init__(self, gain: float = 0.03, sigma_ns: float = 75.0) -> None:
        self.gain, self.sigma_ns = gain, sigma_ns

    def estimate(self, observations: Observations) -> Estimates:
        links, passes, count = observations.crosslinks, observations.passes, len(observations.satellites)
        design = np.eye(count)[links.satellite_a] - np.eye(count)[links.satellite_b]
        bias_ns, now_ns = np.zeros((len(observations.time_s), count)), np.zeros(count)
        for epoch, offset_ns in enumerate(links.offset_ns):
            live = np.isfinite(offset_ns)
            rows = design[live]
            change_ns = np.linalg.solve(
                rows.T @ rows + 1e-6 * np.eye(count), rows.T @ (offset_ns[live] - rows @ now_ns)
            )
            now_ns += change_ns - np.median(change_ns)  # most clocks stay put when one steps
            for index in np.flatnonzero(passes.ready_epoch == epoch):  # no sooner: that would be the future
                middle = round(passes.middle_s[index] / observations.step_s)
                error_ns = -passes.residual_ns[index] - bias_ns[middle, passes.satellite[index]]
                now_ns += self.gain * np.clip(error_ns, -400.0, 400.0)
            bias_ns[epoch] = now_ns
        return Estimates(bias_ns, np.full_like(bias_ns, self.sigma_ns))
