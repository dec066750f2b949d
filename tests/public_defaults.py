"""Every default that a user can rely on. Run as a script at a release, it prints that release's file in released/."""

import inspect
import json
from typing import get_args

from pydantic import BaseModel

import estimator
import igps_sim
import igps_sim.testing.strategies
from estimator.__main__ import main as estimate_command
from estimator.filters.loading import BUILT_IN, load_filter
from igps_sim.cli import main as simulate_command


def _models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for inner in get_args(annotation) for model in _models_in(inner)]


def _leaves(key, value):
    if isinstance(value, BaseModel):
        value = value.model_dump(mode="json")
    if isinstance(value, list | tuple):
        yield f"{key}.length", len(value)
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(f"{key}.{name}", inner)
    else:
        yield key, value


def _of_model(key, model):
    """Including those of sections that are absent by default, such as a study or a fault."""
    for name, field in model.model_fields.items():
        inner_models = _models_in(field.annotation)
        for inner in inner_models:
            yield from _of_model(f"{key}.{name}", inner)
        if not (inner_models or field.is_required()):
            yield from _leaves(f"{key}.{name}", field.get_default(call_default_factory=True))


def _of_function(key, function):
    for name, parameter in inspect.signature(function).parameters.items():
        if isinstance(parameter.default, str | int | float | tuple | None):
            yield from _leaves(f"{key}({name})", parameter.default)


def public_defaults():
    found = [*_of_model("scenario", igps_sim.Scenario), *_of_model("Assumptions", estimator.Assumptions)]
    found += _leaves("scenario", igps_sim.load_scenario())
    for name in BUILT_IN:
        found += _of_model(name, type(load_filter(name, {})))
    for package in (igps_sim, igps_sim.testing, igps_sim.testing.strategies, estimator):
        for name in package.__all__:
            member = getattr(package, name)
            if callable(member) and not (isinstance(member, type) and issubclass(member, BaseModel | Exception)):
                found += _of_function(name, member)
    found += [*_of_function("igps-sim", simulate_command), *_of_function("igps-estimate", estimate_command)]
    if "type" in type(igps_sim.load_scenario().clocks).model_fields:
        for name in ("tcxo", "ocxo", "uso", "csac", "rubidium", "maser"):
            clocks = igps_sim.load_scenario(None, {"clocks.type": name}).clocks
            found += _leaves(f"clocks.type {name}", clocks.model_dump(exclude={"adjustments", "overrides"}))
    return dict(sorted(dict(found).items()))


if __name__ == "__main__":
    print(json.dumps(public_defaults(), indent=0))
