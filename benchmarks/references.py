"""The paper's filter written with FilterPy: an oracle of the tests."""

from typing import NamedTuple

import numpy as np
from filterpy.kalman import predict, update

from estimator import Estimates, Observations, Step
from estimator.filters.paper import PaperFilter, blame
from estimator.support.arrays import Flags, Ints
from estimator.support.numerics import groups


class Decisions(NamedTuple):
    resets: dict[int, Ints]  # by epoch, the clocks that links blamed
    passes: list[tuple[int, int, float, float]]  # epoch, satellite, and the carried value with its variance


class FilterPyPaper(PaperFilter):
    """One vector update an epoch, which is FilterPy at its fastest."""

    def estimate(self, observations: Observations) -> Estimates:
        return self.follow(observations, Decisions({}, []))

    def follow(self, observations: Observations, made: Decisions) -> Estimates:
        links, passes = self.tables(observations)
        count, epochs, unit = (
            len(observations.satellites),
            len(observations.time_s),
            np.eye(len(observations.satellites)),
        )
        q, reset_ns2, limit = (
            self.process_noise_ns2 * observations.step_s / 10.0,
            self.reset_sigma_ns**2,
            self.threshold_sigmas,
        )
        x, p, design = np.zeros(count), reset_ns2 * unit, unit[links.a] - unit[links.b]
        bias, variance, by_links = np.zeros((3, epochs, count))
        by_passes, reset_epoch, doubt = np.zeros((3, count))
        steps, due = [], 0

        def reset(which: Flags, epoch: int) -> None:
            p[which], p[:, which], reset_epoch[which] = 0.0, 0.0, epoch
            p[which, which] = reset_ns2

        for k in range(epochs):
            if k:
                x, p = predict(x, p, F=unit, Q=q * unit)
            live = np.isfinite(links.offset_ns[k])
            a, b, h, z, r = (
                links.a[live],
                links.b[live],
                design[live],
                links.offset_ns[k, live],
                links.variance_ns2[live],
            )
            y = z - h @ x
            sign = (np.sign(y) * (y**2 > limit**2 * (p[a, a] + p[b, b] - 2 * p[a, b] + r))).astype(np.int64)
            blamed = blame(count, a, b, sign) if sign.any() else np.zeros(count, bool)
            known = blamed & (p.diagonal() < reset_ns2 / 4.0)
            reset(blamed, k)
            if blamed.any():
                made.resets[k] = np.flatnonzero(blamed)
            if live.any():
                x, p = update(x, p, z, np.diag(r), h)
            steps += [Step(k, int(i), x[i] - bias[k - 1, i]) for i in np.flatnonzero(known)]
            by_links[k] = x - by_passes
            while due < len(passes.ready_epoch) and passes.ready_epoch[due] <= k:
                _, i, start, middle, signal_ns, noise = (column[due] for column in passes)
                due += 1
                if reset_epoch[i] > start:
                    continue
                carried, noise, before = (signal_ns + by_links[k, i] - by_links[middle, i], noise + q * (k - middle), x)
                score, group = ((carried - x[i]) / np.sqrt(p[i, i] + noise), groups(count, a, b, np.ones(len(a), bool)))
                members, far = group == group[i], abs(score) > 2.0 * limit
                alone = members.sum() == 1 and abs(score) > limit
                reported = alone and p[i, i] < reset_ns2 / 4.0
                if alone or (far and score * doubt[group[i]] > 0.0):
                    reset(members, k)
                    if not alone:
                        inside = members[a]
                        x, p = update(x, p, z[inside], np.diag(r[inside]), h[inside])
                doubt[group[i]] = score * far
                x, p = update(x, p, np.array([carried]), np.array([[noise]]), unit[[i]])
                made.passes.append((k, i, carried, noise))
                by_passes += x - before
                steps += [Step(k, int(i), x[i] - before[i])] * int(reported)
            bias[k], variance[k] = x, p.diagonal()
        return Estimates(bias, np.sqrt(variance), steps)
