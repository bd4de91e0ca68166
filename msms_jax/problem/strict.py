"""What all settings share: no unknown keys, and values as people type them."""

import unicodedata
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args, get_origin

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax.errors import InputError


def listed(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple | range) else [value]


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _keywords(kind: Any) -> list[str]:
    """The words among which a setting chooses."""
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [word for part in get_args(kind) if get_origin(part) is Literal for word in get_args(part)]


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Share = Annotated[float, Field(ge=0, le=1)]
Function = Callable[[Any], Any]


class Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, str_strip_whitespace=True)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _keyword_as_typed(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        keywords = _keywords(cls.model_fields[info.field_name or ""].annotation)
        typed = unicodedata.normalize("NFKC", value).strip(" .").lower() if isinstance(value, str) else None
        return typed if typed in keywords else value

    def refuse(self, keys: str, reason: str) -> None:
        """Stop if any of the keys was given although it would have no effect."""
        for key in keys.split():
            if key in self.model_fields_set and getattr(self, key) != type(self).model_fields[key].default:
                raise InputError(f"--{key.replace('_', '-')} {reason}.")
