"""The base class of all settings that users give, and the messages for invalid settings."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator, model_validator

from estimator.support.errors import quote, suggest

KeyPath = tuple[str, ...]


class Settings(BaseModel):
    """Settings are immutable, and refuse unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __repr_args__(self) -> Any:
        """Show only the values that differ from the defaults."""
        fields = type(self).model_fields
        return [
            (name, value)
            for name, value in super().__repr_args__()
            if name not in fields or value != fields[name].get_default(call_default_factory=True)
        ]

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_sections(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        sections = {name for name, field in cls.model_fields.items() if field.default_factory}
        return {key: value for key, value in data.items() if value is not None or key not in sections}

    @field_validator("*", mode="before")
    @classmethod
    def _read_as_meant(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        kinds = (annotation, *get_args(annotation))
        if isinstance(value, bool) and bool not in kinds:
            raise ValueError("this key does not accept true or false")
        if isinstance(value, str) and any(get_origin(kind) is Literal for kind in kinds):
            return value.strip().lower()
        return value


def explain(error: ValidationError, model: type[BaseModel]) -> list[tuple[KeyPath, str]]:
    """The key and a sentence for each fault that pydantic found."""
    faults = []
    for fault in error.errors():
        path = tuple(str(part) for part in fault["loc"])
        given = fault["input"]
        if fault["type"] == "extra_forbidden":
            cause = "unknown key. " + suggest(path[-1], _keys_at(model, path[:-1]))
        elif fault["type"] == "missing":
            cause = "this key is required here."
        elif fault["type"] == "value_error":
            cause = fault["msg"].removeprefix("Value error, ").rstrip(".") + "." * (fault["msg"][-1] != "?")
        elif fault["type"] in ("model_type", "dict_type"):
            cause = f"expected keys with values, as in {{key: value}}, not {quote(str(given))}."
        else:
            wanted = fault["msg"].replace("Input should be", "must be").split(", unable")[0]
            cause = f"{wanted}, not {'empty' if given is None else quote(str(given))}."
        faults.append((path, cause))
    return faults


def _keys_at(annotation: Any, path: KeyPath) -> list[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        if not path:
            return list(annotation.model_fields)
        field = annotation.model_fields.get(path[0])
        return _keys_at(field.annotation, path[1:]) if field else []
    rest = path[1:] if get_origin(annotation) in (list, tuple, dict) else path
    return [key for inner in get_args(annotation) for key in _keys_at(inner, rest)]
