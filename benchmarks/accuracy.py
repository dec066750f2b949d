"""The figures of docs/results.md: means over seeds of the paper's scenario."""

from dataclasses import asdict
from typing import Any

import pandas as pd

import igps_sim
from benchmarks.measure import PAPER


def over_seeds(seeds: int, overrides: dict[str, Any]) -> pd.DataFrame:
    """One row for each seed from 1, and each filter."""
    rows = []
    for seed in range(1, seeds + 1):
        run = igps_sim.run(igps_sim.load_scenario(PAPER, overrides | {"seed": seed}))
        formal_ns = pd.Series(run.observations.passes.sigma_ns)
        shared = {
            "adjustments": run.summary()["adjustments"],
            "formal_error_mean_ns": formal_ns.mean(),
            "formal_error_1st_percentile_ns": formal_ns.quantile(0.01),
            "formal_error_99th_percentile_ns": formal_ns.quantile(0.99),
        }
        rows += [{"filter": label, **asdict(metrics), **shared} for label, metrics in run.metrics.items()]
    return pd.DataFrame(rows)


def accuracy() -> None:
    one = {"filters": "calibrating"}
    outliers = {"faults.crosslink_outliers.fraction": 1e-3, "faults.downlink_outliers.fraction": 1e-3}
    for title, seeds, overrides in (
        ("Defaults", 10, {"filters": ["paper", "calibrating", "smoothed"]}),
        ("With UWP", 10, one | {"crosslinks.uwp": True}),
        ("With downlink phase", 10, one | {"downlinks.phase": True}),
        (
            "Outliers and an outage",
            10,
            one | outliers | {"faults.station_outages": {"start_hours": 12, "duration_hours": 1}},
        ),
        ("Ten days", 3, one | {"duration_hours": 240}),
    ):
        table = over_seeds(seeds, overrides).groupby("filter", sort=False)
        means = table.mean().assign(worst_seed_ns=table.max_signal_error_ns.max())
        print(f"\n{title}, mean of {seeds} seeds\n{means.T.round(4).to_string()}", flush=True)
