"""What each case of a study costs, and which cases are worth their cost."""

import math
from collections.abc import Mapping
from typing import Any

from estimator.support.errors import InputError, quote, suggest
from igps_sim.report.labels import value_text
from igps_sim.scenario.oscillator_types import figures_of
from igps_sim.scenario.schema import Scenario

CHEAPEST_FILE = "cheapest.yaml"


def cost_of(scenario: Scenario, values: Mapping[str, Any], prices: Mapping[str, float | dict[str, float]]) -> float:
    """`values` are those that the case sets. A table of prices may spell a value as the case does."""
    data = scenario.model_dump(mode="json")
    data["clocks"]["type"] = data["clocks"]["type"] or "ocxo"  # whose figures are the defaults
    total = 0.0
    for key, price in prices.items():
        value = _value_of(data, key)
        amount = len(value) if isinstance(value, list) else value
        if isinstance(price, dict):
            total += _listed_price(key, price, [amount, *([values[key]] if key in values else [])])
        elif isinstance(amount, int | float):
            total += price * amount
        else:
            raise InputError(
                f"study.costs: {key} is {quote(value_text(value))}, which is not a number or a list, so it has no "
                "units to count. Give a price for each of its values, as in {value: price}."
            )
    return float(f"{total:.12g}")  # so that rounding does not tell equal costs apart


def _value_of(data: dict[str, Any], key: str) -> Any:
    node: Any = data
    for part in key.split("."):
        if isinstance(node, list):
            names = [item.get("label") or item.get("name") if isinstance(item, dict) else None for item in node]
            node = {str(index): item for index, item in enumerate(node)} | dict(zip(names, node, strict=True))
        if node is data["clocks"]["mix"] and figures_of(part):
            node = node.get(part, 0.0)
        elif isinstance(node, dict) and part in node:
            node = node[part]
        else:
            known = filter(None, node) if isinstance(node, dict) else ()
            raise InputError(f"study.costs: {key}: there is no key {quote(part)} here. {suggest(part, known)}".strip())
    return node


def _listed_price(key: str, prices: dict[str, float], spellings: list[Any]) -> float:
    by_value = {_comparable(text): price for text, price in prices.items()}
    for value in spellings:
        if (text := _comparable(value_text(value))) in by_value:
            return by_value[text]
    raise InputError(
        f"study.costs: {key} has no price for the value {quote(value_text(spellings[-1]))}. Add one, which may be 0."
    )


def _comparable(text: str) -> str | float:
    """The keys of a table are text, in which 4 and 4.0 are the same value."""
    try:
        return float(text)
    except ValueError:
        return text.strip().casefold()


def unpriced_keys(swept: list[str], prices: Mapping[str, Any]) -> list[str]:
    """A warning for each swept key that costs nothing, since its best value then always wins."""
    return [
        f"study.costs: {key} is swept and has no price, so each of its values counts as free."
        for key in swept
        if prices and not any(f"{each}.".startswith(f"{key}.") or key.startswith(f"{each}.") for each in prices)
    ]


def trade_off(cases: list[dict[str, Any]]) -> dict[str, Any]:
    """The Pareto front, in rising order of cost, and the cheapest case that meets the requirement.

    A case is on the front if no other is at least as good in both cost and judged error, and better in one.
    Of equally cheap cases that meet the requirement, the one with the least error is chosen.
    """
    judged = [case for case in cases if case["judged_error_ns"] is not None]
    judged.sort(key=lambda case: (case["cost"], case["judged_error_ns"]))
    front = []
    last = (math.inf, math.inf)
    for case in judged:
        point = (case["cost"], case["judged_error_ns"])
        if point[1] < last[1] or point == last:
            front.append(case["case"])
            last = point
    meeting = ({"case": case["case"], "cost": case["cost"]} for case in judged if case["meets_requirement"])
    return {"pareto_front": front, "cheapest": next(meeting, None)}
