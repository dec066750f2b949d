import os
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "thorough", database=None, deadline=None, max_examples=1000, suppress_health_check=list(HealthCheck)
)
# Shrinking a failure that takes a filter's run can take many minutes.
settings.register_profile(
    "quick",
    settings.get_profile("thorough"),
    derandomize=True,
    max_examples=25,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")


def pytest_terminal_summary(terminalreporter):
    """One line for all the skips, where pytest's own summary gives one for each test. A reason names what is absent."""
    reasons = Counter(each.longrepr[2].removeprefix("Skipped: ") for each in terminalreporter.stats.get("skipped", []))
    if reasons:
        counts = "; ".join(
            # The checks of a filter give a whole sentence.
            f"{count} ({reason[:-1]})" if reason.endswith(".") else f"{count} for want of {reason}"
            for reason, count in reasons.most_common()
        )
        terminalreporter.write_line(f"Tests skipped: {counts}.")


@pytest.fixture(scope="session")
def data():
    """Public element sets, clock records and RINEX files, which are not shipped."""
    folder = Path(os.environ.get("IGPS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "public data (see IGPS_TEST_DATA in docs/architecture.md)"
        )
    return folder
