"""Statistics over trials: means with confidence intervals, the ranking of cases, and sensitivity indices."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.special import betaincinv, stdtrit

from estimator.support.arrays import Floats

# --- Means and their intervals, gathered one trial at a time.


CONFIDENCE = 0.95
_TAIL = (1.0 - CONFIDENCE) / 2.0


@dataclass
class Mean:
    """Welford's running mean and variance."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        change = value - self.mean
        self.mean += change / self.count
        self.squares += change * (value - self.mean)

    def summary(self) -> dict[str, Any]:
        """The mean with Student's confidence interval, which needs at least two trials."""
        if self.count < 2:
            return {"trials": self.count, "mean": self.mean if self.count else None, "sd": None, "interval": None}
        sd = math.sqrt(self.squares / (self.count - 1))
        half = float(stdtrit(self.count - 1, 1.0 - _TAIL)) * sd / math.sqrt(self.count)
        return {"trials": self.count, "mean": self.mean, "sd": sd, "interval": [self.mean - half, self.mean + half]}


def proportion(successes: int, count: int) -> dict[str, Any]:
    """A proportion with its Clopper–Pearson interval, which is valid for any number of trials."""
    if not count:
        return {"trials": 0, "mean": None, "interval": None}
    low = float(betaincinv(successes, count - successes + 1, _TAIL)) if successes else 0.0
    high = float(betaincinv(successes + 1, count - successes, 1.0 - _TAIL)) if successes < count else 1.0
    return {"trials": count, "mean": successes / count, "interval": [low, high]}


# --- Which case of a study is best, and whether its lead is more than chance.


Entry = tuple[int, str]  # a case and a filter


def rankings(errors_ns: Mapping[Entry, Floats]) -> list[dict[str, Any]]:
    """Ranks the entries by their mean error.

    A failed trial is NaN. If all cases have the same filters, each filter has a ranking of its own.
    """
    cases = dict.fromkeys(case for case, _ in errors_ns)
    labels = dict.fromkeys(label for _, label in errors_ns)
    groups = [list(errors_ns)]
    if len(cases) > 1 and len(errors_ns) == len(cases) * len(labels):
        groups = [[(case, label) for case in cases] for label in labels]
    finished = [{entry: errors_ns[entry] for entry in group if np.isfinite(errors_ns[entry]).any()} for group in groups]
    return [_ranking(group) for group in finished if len(group) > 1]


def _ranking(errors_ns: dict[Entry, Floats]) -> dict[str, Any]:
    """A lead counts only if it is significant over every other entry. That allows for having selected the best."""
    best, *others = sorted(errors_ns, key=lambda entry: np.nanmean(errors_ns[entry]))
    behind = []
    for case, label in others:
        gap = Mean()
        differences_ns = errors_ns[case, label] - errors_ns[best]
        for each in differences_ns[np.isfinite(differences_ns)].tolist():
            gap.add(each)
        interval = gap.summary()["interval"]
        behind.append(
            {"case": case, "filter": label, **gap.summary(), "significant": bool(interval and interval[0] > 0)}
        )
    return {"case": best[0], "filter": best[1], "mean": float(np.nanmean(errors_ns[best])), "behind": behind}


# --- Which drawn key matters: first-order Sobol indices, from the trials that a study has run anyway.
#
# The first-order index of key i is the fraction of the variance of the judged error y that the key explains alone:
#
#     Sᵢ = Var(E[y | xᵢ]) / Var(y)
#
# Keys are drawn independently, so each E[y | xᵢ] can be expanded in functions φᵢₖ that are orthonormal over that key's
# distribution. This is the additive part of a polynomial chaos expansion:
#
#     y = β₀ + Σᵢ Σₖ βᵢₖ φᵢₖ(xᵢ) + ε        Var(E[y | xᵢ]) = Σₖ βᵢₖ²
#
# All β are fitted together by least squares. ε holds the trial's own random errors and the keys' interactions. Noise in
# β inflates its square, so the jackknife over trials removes that bias, and also gives the intervals.


ENDS = (0.1, 0.9)  # the quantiles of a key at which its effect is shown
_FEWEST_TRIALS = 30
_TRIALS_PER_TERM = 8
_LEAST_DEGREE, _HIGHEST_DEGREE = 2, 10  # of a key's polynomial
_TRIALS_PER_TRIED_TERM = 3


class Drawn(NamedTuple):
    quantiles: Floats  # (trial,) where in its distribution the key fell
    choices: int = 0  # the number of its values, or zero for a continuous key


def sensitivity(drawn: Mapping[str, Drawn], errors_ns: Floats) -> dict[str, Any]:
    """The Sobol indices for summary.json, largest first. `errors_ns` is (trial,), and NaN where a trial failed."""
    ran = np.isfinite(errors_ns)
    count = int(ran.sum())
    errors_ns = errors_ns[ran]
    needed = max(_TRIALS_PER_TERM * _terms(drawn, _LEAST_DEGREE), _FEWEST_TRIALS)
    found: dict[str, Any] = {"trials": count, "trials_needed": needed, "keys": []}
    if count < needed or not np.ptp(errors_ns):
        return found
    degrees = range(_LEAST_DEGREE, _HIGHEST_DEGREE + 1)
    degree = max(each for each in degrees if _TRIALS_PER_TRIED_TERM * _terms(drawn, each) <= count)
    bases = _chosen_bases([each._replace(quantiles=each.quantiles[ran]) for each in drawn.values()], degree, errors_ns)
    freedom = count - _terms(drawn, degree)
    jackknife = partial(_jackknife, freedom=freedom)
    fits = _fits(np.column_stack([np.ones(count), *bases]), errors_ns)
    if fits is None:  # some choice has been drawn once or never
        return found | {"trials_needed": 2 * count}
    coefficients, residual_ns2 = fits
    by_key = np.split(coefficients[:, 1:], np.cumsum([each.shape[1] for each in bases])[:-1], axis=1)
    explained_ns2 = np.column_stack([(each**2).sum(axis=1) for each in by_key])
    indices = explained_ns2 / (explained_ns2.sum(axis=1) + residual_ns2)[:, None]
    order = sorted(range(len(bases)), key=lambda index: -jackknife(indices[:, index])[0])
    keys = list(drawn)
    for place, index in enumerate(order):
        value, half = jackknife(indices[:, index])
        highest = max(value + half, _undetected_index(indices[0, index], 1.0 - indices[0].sum(), freedom))
        leads = [jackknife(indices[:, index] - indices[:, other]) for other in order[place + 1 :]]
        found["keys"].append(
            {
                "key": keys[index],
                "index": float(np.clip(value, 0.0, 1.0)),
                "interval": np.clip([value - half, highest], 0.0, 1.0).tolist(),
                # As for the best case, a lead counts only if it is significant over every other.
                "leads_the_rest": all(lead > lead_half for lead, lead_half in leads),
                "ends": _ends(drawn[keys[index]].choices, coefficients[:, 0], by_key[index], jackknife),
            }
        )
    return found | {"mean_ns": float(coefficients[0, 0])}


def _terms(drawn: Mapping[str, Drawn], degree: int) -> int:
    return 1 + sum(each.choices - 1 if each.choices else degree for each in drawn.values())


def _chosen_bases(drawn: list[Drawn], highest: int, errors_ns: Floats) -> list[Floats]:
    """Starts from the highest degree that the trials allow, and lowers each key's degree to minimise the BIC.

    Too low a degree would miss a sharp effect, and too high a one would widen every interval.
    """
    count = len(errors_ns)
    bases = [_basis(each.quantiles, each.choices, highest) for each in drawn]

    def criterion(columns: list[Floats]) -> float:
        """The BIC, exponentiated. It uses the unbiased variance, because there may be few trials for each term."""
        design = np.column_stack([np.ones(count), *columns])
        residuals_ns = errors_ns - design @ np.linalg.lstsq(design, errors_ns)[0]
        return float(residuals_ns @ residuals_ns / (count - design.shape[1]) * count ** (design.shape[1] / count))

    for index, each in enumerate(drawn):
        if not each.choices:
            degrees = range(_LEAST_DEGREE, highest + 1)
            cut = ([*bases[:index], bases[index][:, :degree], *bases[index + 1 :]] for degree in degrees)
            bases = min(cut, key=criterion)
    return bases


def _basis(quantiles: Floats, choices: int, degree: int) -> Floats:
    """(trial, term) basis functions that are orthonormal and have zero mean for a uniform quantile."""
    if choices:
        return math.sqrt(choices) * helmert(choices).T[(quantiles * choices).astype(int)]
    legendre = np.polynomial.legendre.legvander(2.0 * quantiles - 1.0, degree)
    return (legendre * np.sqrt(2.0 * np.arange(degree + 1) + 1.0))[:, 1:]


def _fits(design: Floats, errors_ns: Floats) -> tuple[Floats, Floats] | None:
    """The coefficients (fit, term) and the residual variance (fit,): of all trials, and then without each in turn.

    With the residual e and the leverage h of a trial whose row is x, leaving it out takes (XᵀX)⁻¹ x e / (1 − h) off the
    coefficients, and e² / (1 − h) off the sum of squares.
    """
    count, terms = design.shape
    solver = np.linalg.pinv(design)
    left = 1.0 - np.einsum("nt,tn->n", design, solver)
    if np.linalg.matrix_rank(design) < terms or np.isclose(left, 0.0).any():
        return None
    coefficients = solver @ errors_ns
    residuals_ns = errors_ns - design @ coefficients
    squares_ns2 = residuals_ns @ residuals_ns
    without_ns2 = (squares_ns2 - residuals_ns**2 / left) / (count - 1 - terms)
    return (
        np.vstack([coefficients, coefficients - (solver * residuals_ns / left).T]),
        np.append(squares_ns2 / (count - terms), without_ns2),
    )


def _jackknife(values: Floats, freedom: int) -> tuple[float, float]:
    """The estimate and half its interval, from a statistic of all trials and then without each in turn.

    The degrees were chosen once, from all trials. So each term that was tried takes one from the degrees of `freedom`.
    """
    count = len(values) - 1
    pseudo = count * values[0] - (count - 1) * values[1:]
    half = stdtrit(freedom, (1.0 + CONFIDENCE) / 2.0) * pseudo.std(ddof=1) / math.sqrt(freedom)
    return float(pseudo.mean()), float(half)


def _undetected_index(index: float, unexplained: float, freedom: int) -> float:
    """The largest index that noise could have turned into this fitted one. `unexplained` is the fraction in ε.

    An index is a square, so its jackknife interval shrinks to nothing when the fitted effect happens to be small. Its
    root is a correlation, whose standard error does not:

        √S ≤ √Ŝ + t √(unexplained (1 − Ŝ) / freedom)
    """
    error = math.sqrt(max(unexplained * (1.0 - index), 0.0) / freedom)
    return float(math.sqrt(index) + stdtrit(freedom, (1.0 + CONFIDENCE) / 2.0) * error) ** 2


def _ends(
    choices: int, mean_ns: Floats, coefficients: Floats, jackknife: Callable[[Floats], tuple[float, float]]
) -> list[dict[str, Any]]:
    """The mean error with the key at a low and a high quantile, or at its best and its worst choice."""
    quantiles = (np.arange(choices) + 0.5) / choices if choices else np.array(ENDS)
    fitted_ns = mean_ns[:, None] + coefficients @ _basis(quantiles, choices, coefficients.shape[1]).T
    ends = []
    for place in (fitted_ns[0].argmin(), fitted_ns[0].argmax()) if choices else (0, 1):
        size_ns, half_ns = float(fitted_ns[0, place]), jackknife(fitted_ns[:, place])[1]
        ends.append(
            {
                "quantile": float(quantiles[place]),
                "error_ns": size_ns,
                "interval": [size_ns - half_ns, size_ns + half_ns],
            }
        )
    return ends
