"""Rewrites the parts of the manual that follow from the code. Run it as `python docs/generate.py`."""

import dataclasses
import enum
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic.fields import FieldInfo

import msms_jax
from msms_jax.counting.driver import Count
from msms_jax.counting.settings import Effort
from msms_jax.diagnostics.convergence import Diagnosis, Estimate, RungDiagnosis
from msms_jax.diagnostics.mixing import Curve
from msms_jax.engine.scheduling import shares_for
from msms_jax.exact.enumeration import Enumeration
from msms_jax.maps.synthetic import grid
from msms_jax.moves.registry import REGISTRY, SETTINGS, flag, move_named
from msms_jax.outliers.result import OutlierTest
from msms_jax.outliers.settings import Spokes
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.target import Target
from msms_jax.run.repeating import Repeat
from msms_jax.searching.result import Search
from msms_jax.searching.settings import Budget, Goals
from msms_jax.settings.config import resolve
from msms_jax.settings.sampling import Settings

_BLOCK = re.compile(r"(?s)(<!-- generated: ([\w ]+) -->\n).*?(<!-- end -->)")
_RESULTS = (Diagnosis, RungDiagnosis, Estimate, Curve, Enumeration, OutlierTest, Search, Count, Repeat)
_OPAQUE = (msms_jax.kernel.Model, msms_jax.kernel.State)  # whose members are internal

# Each changes a target that has one level of units.
_VARIANTS: dict[str, dict[str, Any]] = {
    "One of `--levels`": {},
    "No `--levels`": {"levels": []},
    "Two or more `--levels`": {"levels": ["level1", "level2"]},
    "`--hierarchy dynamic`": {"hierarchy": "dynamic", "built_levels": 1, "unit_size": 8},
    "`--crossing`": {"crossing": {"level2": 0.5}},
    "`--share-several-units`": {"share_several_units": True},
    "`--seats`": {"seats": [2, 1, 1, 1]},
    "`--within`": {"within": "level1", "districts": 8},
    "`--keep-together`": {"keep_together": "level2"},
    "`--scores` and `--limits`": {"scores": ["cut_edges=1"], "limits": ["cut_edges,max=40"]},
    "Several values of `--gamma`": {"gamma": [0, 1]},
    "`--links split`": {"links": "split"},
    "A number of `--links`": {"links": 3},
    "The same, with `--no-redraw-links`": {"links": 3, "redraw_links": False},
    "`--pair-choice edge`": {"pair_choice": "edge"},
    "`--pair-choice weighted`": {"pair_choice": "weighted"},
    "`--cut-choice uniform`": {"cut_choice": "uniform"},
}


def _table(titles: list[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [titles, ["---"] * len(titles), *rows]
    return "".join(f"| {' | '.join(cell.replace('|', '&#124;') for cell in line)} |\n" for line in lines)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.default
    text = ",".join(map(str, value)) if isinstance(value, list | dict) else "" if value is None else str(value)
    return f"`{text.lower()}`" if text else ""


def _keys(fields: dict[str, FieldInfo]) -> str:
    rows = ([f"`{key}`", _default(field), field.description or ""] for key, field in fields.items())
    return _table(["Key", "Default", "Meaning"], rows)


def _settings(of_target: bool) -> str:
    return _keys({key: own for key, own in Settings.model_fields.items() if (key in Target.model_fields) == of_target})


def _moves() -> str:
    def row(name: str) -> list[str]:
        move, share = move_named(name), f"`{flag(name)}`" if name in SETTINGS else ""
        needs = "; ".join(re.sub(r"--[\w-]+( \w+)?", r"`\g<0>`", need.words) for need in move.needs)
        return [f"`{name}`", REGISTRY[name].does, share, move.default, needs or "Nothing"]

    return _table(["Move", "Its steps", "Share", "By default", "Needs"], map(row, REGISTRY))


def _combinations() -> str:
    """Asks for each move on each kind of target, as a run would."""
    plain = {"graph": grid(8, (4, 2)), "population": "population", "levels": ["level1"], "districts": 4}

    def row(words: str) -> Iterator[str]:
        yield words
        settings = resolve(None, plain | {"tolerance": 0.3} | _VARIANTS[words])
        model = pose(settings, read_target_map(settings)).model
        for key in SETTINGS.values():
            try:
                shares_for(model, settings.model_copy(update={key: 0.1}))
                yield "Yes"
            except msms_jax.InputError:
                yield "**No**"

    return _table(["With", *(f"`{flag(name)}`" for name in SETTINGS)], map(row, _VARIANTS))


def _call(name: str, function: Callable[..., Any]) -> str:
    """Without annotations, which each version of Python and of jaxtyping prints in its own way."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}".replace("slice(None, None, None)", "slice(None)")


def _prose(thing: Any) -> str:
    text = inspect.cleandoc(thing.__doc__ or "").partition("\n\nSettings:")[0]
    if isinstance(thing, type) and text.startswith(f"{thing.__name__}("):  # made up for a dataclass
        return ""
    return re.sub(r"docs/(\w+/(\w+)\.md)", r"[\2](../\1)", text)


def _members(kind: type) -> Iterator[str]:
    if issubclass(kind, enum.Enum):
        yield "Values: " + ", ".join(f"`{each.name}`" for each in kind) + "."
        return
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    if public := [f"`{name}`" for name in fields if not name.startswith("_")]:
        yield f"Fields: {', '.join(public)}."
    lines = []
    for name, member in vars(kind).items():
        if not name.startswith("_") and (
            inspect.isfunction(member) or isinstance(member, property | functools.cached_property)
        ):
            shown, prose = _call(name, member) if inspect.isfunction(member) else name, " ".join(_prose(member).split())
            lines.append(f"- `{shown}`{prose and ': '}{prose}")
    yield "\n".join(lines)


def _entry(name: str, thing: Any, is_called: bool = True) -> str:
    is_class = isinstance(thing, type)
    signature = f"```text\n{_call(name, thing.__init__ if is_class else thing)}\n```" if is_called else ""
    members = _members(thing) if is_class and thing not in _OPAQUE else ()
    return "".join(f"{part}\n\n" for part in (f"### `{name}`", signature, _prose(thing), *members) if part)


def _interface(module: ModuleType, prefix: str, built_by_users: tuple[str, ...]) -> str:
    functions_first = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
    things = {name: getattr(module, name) for name in functions_first}
    return "".join(
        _entry(prefix + name, thing, inspect.isfunction(thing) or name in built_by_users)
        for name, thing in things.items()
        if not isinstance(thing, ModuleType)
    )


PARTS: dict[str, Callable[[], str]] = {
    "settings of the target": lambda: _settings(of_target=True),
    "settings of the run": lambda: _settings(of_target=False),
    "settings of the outlier test": lambda: _keys(Spokes.model_fields),
    "settings of the search": lambda: _keys(Goals.model_fields | Budget.model_fields),
    "settings of the count": lambda: _keys(Effort.model_fields),
    "moves": _moves,
    "combinations": _combinations,
    "package": lambda: _interface(msms_jax, "", ("Mixing", "Sweep")),
    "results": lambda: "".join(_entry(kind.__name__, kind, is_called=False) for kind in _RESULTS),
    "kernel": lambda: _interface(msms_jax.kernel, "kernel.", ("Parameters",)),
}


def _filled(found: re.Match[str]) -> str:
    """The blank lines keep a table apart from the comments around it."""
    return f"{found[1]}\n{PARTS[found[2]]().strip()}\n\n{found[3]}"


def stale_pages() -> dict[Path, str]:
    """Each with the text that it should have."""
    pages = {path: path.read_text() for path in Path(__file__).parent.rglob("*.md")}
    fresh = {path: _BLOCK.sub(_filled, text) for path, text in pages.items()}
    return {path: text for path, text in fresh.items() if text != pages[path]}


if __name__ == "__main__":
    for page, text in stale_pages().items():
        page.write_text(text)
