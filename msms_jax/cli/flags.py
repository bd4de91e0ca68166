"""Flags made from the settings' fields."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from msms_jax.settings.sampling import Settings

Command = Callable[..., None]
_PYTHON_ONLY = ("constraints", "statistics", "moves")
_SPECIAL: dict[str, dict[str, Any]] = {
    "bounds": {"nargs": 2, "metavar": "LOW HIGH"},
    # A repeated list adds to itself, as if joined by a comma.
    **{
        key: {"multiple": True, "callback": lambda _context, _flag, values: ",".join(values) if values else None}
        for key in ("add_edges", "remove_edges", "levels", "seats", "initial", "splits", "compare", "keep_plans")
    },
}


def setting_flags(keys: Iterable[str]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for key in reversed([key for key in keys if key not in _PYTHON_ONLY]):
            field, name = Settings.model_fields[key], key.replace("_", "-")
            default = ",".join(f"{x:g}" for x in field.default) if isinstance(field.default, list) else field.default
            shown = (
                "" if field.is_required() or default in (None, "", {}) or default is False else f" Default: {default}."
            )
            options: dict[str, Any] = {"default": None, "help": f"{field.description}{shown}"}
            options["multiple"] = "May be repeated." in (field.description or "")
            if field.annotation is bool:
                command = click.option(f"--{name}/--no-{name}", **options)(command)
            else:
                command = click.option(f"--{name}", **{"metavar": "VALUE", **options, **_SPECIAL.get(key, {})})(command)
        return command

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in flags.items() if value is not None and value != ()}
