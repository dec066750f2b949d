"""Checks that any clock filter should pass, and Hypothesis strategies that draw scenarios.

The public names are those in `__all__` and the module `strategies`, which needs Hypothesis. docs/api.md describes them.
"""

from igps_sim.testing.checks import CheckResult, check_filter, parametrize_with_checks

__all__ = ["CheckResult", "check_filter", "parametrize_with_checks"]
