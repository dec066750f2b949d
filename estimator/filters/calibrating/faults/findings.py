"""What the test over blocks has to say: which parts to name, and which satellites are in doubt."""

import numpy as np

from estimator.filters.calibrating.faults.block_window import BlockWindow
from estimator.filters.calibrating.faults.hypotheses import CONCEIVABLE, SURE, SUSPECT, Posterior
from estimator.filters.calibrating.faults.parts import EVERY, Finding, Part
from estimator.support.arrays import Flags, Floats

DOUBT_SIGMAS = 3.0
_SIZE_KNOWN = 0.1  # a step is reported once its σ is this share of it, or it is about to be closed
_EVERYDAY_LOG_ODDS = np.log(1e-5)
_LIKELY_ADJUSTMENT = 0.75  # enough to list one, since a second pass may be long in coming
_AS_SUSPECT, _AS_CERTAIN = 1, 2


def new_findings(window: BlockWindow, epoch: int, patience: float) -> list[Finding]:
    """Each part is told of at most twice: as one of several suspects, and when it is certain."""
    own = window.candidates
    if not len(own) or window.posterior.probability[~window.posterior.holds.any(axis=1)].sum() > 1.0 - SURE:
        return []
    posterior = window.posterior
    codes = window.codes()
    findings = []
    for case in window.cases(posterior.of_each):
        lasting = np.zeros(len(own), bool)
        lasting[case] = own["part"][case] < Part.TRACK
        something_lasts = float(posterior.of_any(lasting)) > SURE
        for code in np.unique(codes[lasting]):
            alike = codes == code
            probability = float(posterior.of_any(alike))
            waited = epoch - own["proposed"][alike].min() >= patience
            everyday = own["log_odds"][alike].max() > _EVERYDAY_LOG_ODDS and own["part"][alike][0] == Part.CLOCK
            level = _AS_SUSPECT * (something_lasts and probability > SUSPECT)
            if probability > (_LIKELY_ADJUSTMENT if everyday and waited else SURE):
                level = _AS_CERTAIN
            if level > own["told"][alike].max():
                finding, sigma_ns = _finding(window, alike, epoch, level == _AS_CERTAIN)
                is_step = finding.part == Part.CLOCK and finding.member != EVERY and finding.certain
                if not is_step or waited or sigma_ns < _SIZE_KNOWN * abs(finding.size_ns):
                    findings.append(finding)
                    own["told"][alike] = level
    return findings


def _finding(window: BlockWindow, alike: Flags, epoch: int, certain: bool) -> tuple[Finding, float]:
    """As the likeliest hypothesis that blames this part has it, and the σ of that size."""
    own = window.candidates
    posterior = window.posterior
    hypothesis = posterior.holds[:, alike].any(axis=1).argmax()
    held = alike & posterior.holds[hypothesis]
    first = own[held][0]
    # A clock's size is that of its step. Any other part's is its error now.
    since = (epoch - own["onset"]) * (first["part"] != Part.CLOCK or first["member"] == EVERY)
    size = np.column_stack([held, held * since]).ravel()
    ramp = np.column_stack([0.0 * held, held]).ravel()
    means, variances = (each[hypothesis] for each in posterior.effects(np.array([size, ramp])))
    ramp_ns = means[1] * (means[1] ** 2 > DOUBT_SIGMAS**2 * variances[1])
    finding = Finding(
        epoch, Part(first["part"]), int(first["member"]), int(first["proposed"]), means[0], ramp_ns, certain
    )
    return finding, float(np.sqrt(max(variances[0], 0.0)))


def doubts_ns2(posterior: Posterior, means_ns: Floats, variances_ns2: Floats, used_ns: Floats) -> Floats:
    """(satellite,) how much worse than under the likeliest hypothesis its error is, under the worst conceivable one.

    Each hypothesis moves it by `means_ns` with `variances_ns2`, both (hypothesis, satellite). `used_ns` was applied.
    """
    conceivable = posterior.probability > CONCEIVABLE
    return np.max(((means_ns - used_ns) ** 2 + variances_ns2 - variances_ns2[0])[conceivable], axis=0)
