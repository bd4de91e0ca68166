"""`sample`, `resume` and `repeat`: a run, new or stored."""

import textwrap
from pathlib import Path
from typing import Any

from msms_jax.native.devices import on_the_host
from msms_jax.results.run import Run
from msms_jax.run.repeating import Repeat, repeat_run
from msms_jax.run.resuming import continue_run
from msms_jax.run.starting import start_run
from msms_jax.searching.folder import holds_search
from msms_jax.settings.sampling import Settings


def sample(config: str | Path | None = None, **settings: Any) -> Run:
    """Sample plans into the folder `out`. Arguments override the TOML file; see docs/reference/settings.md."""
    with on_the_host():
        return start_run(config, settings)


def _settings_help() -> str:
    lines = []
    for key, field in Settings.model_fields.items():
        default = "required" if field.is_required() else f"default {field.default!r}"
        lines += [f"{key} ({default})", textwrap.indent(textwrap.fill(field.description or "", 100), " " * 4)]
    return "\n".join(lines)


sample.__doc__ = f"{sample.__doc__}\n\nSettings:\n\n{_settings_help()}"


def resume(folder: str | Path, steps: int | None = None, **settings: Any) -> Any:
    """Finish a run, and then make `steps` more proposals a chain. The result equals an unbroken run.

    Returns the `Run`. A folder that `search` made is searched further, and its result is returned.
    """
    with on_the_host():
        if holds_search(folder):
            from msms_jax.searching.running import resume_search

            return resume_search(folder, steps, settings)
        return continue_run(Path(folder), steps, settings)


def repeat(folder: str | Path, out: str | Path, **settings: Any) -> Repeat:
    """Sample a run again into `out`, from its folder alone, and say whether the draws are the `same`.

    It takes the settings that `resume` does.
    """
    with on_the_host():
        return repeat_run(Path(folder), Path(out), settings)
