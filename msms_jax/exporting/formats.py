"""Streaming a run's plans to other formats, chain by chain."""

import bz2
import csv
import datetime
import gzip
import json
import lzma
import operator
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import binary_ensemble
import numpy as np
import pyarrow
import pyarrow.parquet
from jaxtyping import Int

from msms_jax.diagnostics.convergence import diagnose
from msms_jax.errors import InputError, note, suggestion
from msms_jax.exporting import single
from msms_jax.maps.checked import Map
from msms_jax.maps.plans import Plan
from msms_jax.maps.units import read_levels
from msms_jax.results.districts import DistrictTable
from msms_jax.results.numbering import Numbering, plain_labels
from msms_jax.results.run import RANKS_ARE_NOT_DISTRICTS, Run
from msms_jax.store.arrays import read_block
from msms_jax.store.durable import with_nulls
from msms_jax.store.writer import new_files

Format = Literal["csv", "parquet", "ben", "atlas", "districts", "assignment", "blocks", "geojson"]
_COMPRESSIONS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# A block is all that is held in memory at once.
_BLOCK_CELLS, _BLOCK_DRAWS = 2**22, 2**14


class _Chosen(NamedTuple):
    rung: int
    chains: range
    draws: range
    numbering: Numbering | None
    table: DistrictTable | None


class _Block(NamedTuple):
    columns: dict[str, np.ndarray]  # chain, draw, step and the statistics, one row a plan
    plans: Int[np.ndarray, "draw node"]


def _blocks(run: Run, chosen: _Chosen) -> Iterator[_Block]:
    rung, size = chosen.rung, int(np.clip(_BLOCK_CELLS // run.record["nodes"], 1, _BLOCK_DRAWS))
    for chain in chosen.chains:
        for first in chosen.draws[::size]:
            draws = slice(first, min(first + size, chosen.draws.stop))
            number = np.arange(draws.start, draws.stop)
            step = run.config["warmup"] + (number + 1) * run.config["thin"]
            columns = {"chain": np.full_like(number, chain), "draw": number, "step": step}
            plans = run.plans(rung=rung, chains=slice(chain, chain + 1), draws=draws)[0]
            statistics = {name: read_block(run.path, name, (chain, draws, rung)) for name in run.statistics}
            if chosen.numbering:
                districts = chosen.numbering.districts(plans)
                plans = Numbering.renumbered(plans, districts)
                statistics["populations"] = np.take_along_axis(statistics["populations"], districts, axis=-1)
            for name, values in statistics.items():
                if values.ndim == 1:
                    columns[name] = values
                elif name in _ranked(run):
                    columns |= {f"{name}_rank{rank}": part for rank, part in enumerate(values.T, start=1)}
                else:
                    columns |= {f"{name}_{number}": part for number, part in enumerate(values.T)}
            yield _Block(columns, plans)


def _ranked(run: Run) -> list[str]:
    return [name for name in run.statistics if name.startswith("shares_")]


def _write_districts(run: Run, chosen: _Chosen, path: Path) -> None:
    assert chosen.table is not None
    chosen.table.write(chosen.table.parts(chosen.rung, chosen.chains, chosen.draws), path)


def _write_csv(run: Run, chosen: _Chosen, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, block in enumerate(_blocks(run, chosen)):
            if number == 0:
                writer.writerow(map(single.as_text, [*block.columns, *single.own_key(run.map).ids]))
            heads = zip(*(values.astype(str).tolist() for values in block.columns.values()), strict=True)
            writer.writerows([*head, *plan.tolist()] for head, plan in zip(heads, block.plans, strict=True))


def _write_parquet(run: Run, chosen: _Chosen, path: Path) -> None:
    def table(block: _Block) -> pyarrow.Table:
        plans = pyarrow.FixedSizeListArray.from_arrays(block.plans.ravel(), block.plans.shape[1])
        return pyarrow.table({**block.columns, "plan": plans}, metadata=metadata)

    metadata = {"node_ids": json.dumps(single.own_key(run.map).ids), "gamma": str(run.gammas[chosen.rung])}
    metadata |= dict.fromkeys(_ranked(run), RANKS_ARE_NOT_DISTRICTS)
    tables = map(table, _blocks(run, chosen))
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for later in tables:
            writer.write_table(later)


def _write_ben(run: Run, chosen: _Chosen, path: Path) -> None:
    try:
        with binary_ensemble.BenEncoder(path, variant="mkv_chain") as encoder:
            for block in _blocks(run, chosen):
                for plan in block.plans:
                    encoder.write((plan.astype(int) + 1).tolist())
    except OSError as error:  # after a failed write, closing fails too, and says only that it is "poisoned"
        raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def _write_atlas(run: Run, chosen: _Chosen, path: Path) -> None:
    levels, key = read_levels(run.map, run.config["levels"]), single.own_key(run.map)
    paths = list(zip(*levels.names, key.ids, strict=True))
    tiers = []
    for depth, units in enumerate([*levels.units, np.arange(len(paths))], start=1):
        first_node = np.unique(units, return_index=True)[1]
        tiers.append((units, first_node, [json.dumps(paths[node][:depth], ensure_ascii=False) for node in first_node]))

    def districting(plan: np.ndarray) -> Iterator[dict[str, int]]:
        covered = np.zeros(len(plan), bool)
        for units, first_node, keys in tiers:
            whole = np.bincount(units, plan != plan[first_node][units]) == 0
            yield from (
                {keys[unit]: int(plan[first_node[unit]]) + 1} for unit in np.flatnonzero(whole & ~covered[first_node])
            )
            covered |= whole[units]

    types = {"atlasParamType": "Dict{String, Any}", "mapParamType": "Dict{String, Any}"}
    date = datetime.datetime.now().isoformat(timespec="milliseconds")
    parameters = {
        "districts": run.districts,
        "levels in graph": [*levels.columns, key.column or "id"],
        "population bounds": run.record["population_bounds"],
        "gamma": float(run.gammas[chosen.rung]),
        "link_gamma": float(run.link_gammas[chosen.rung]),
    }
    header = ["Atlas of redistricting maps", {"description": "msms-jax", "date": date, **types}, parameters]
    with _COMPRESSIONS.get(path.suffix.lower(), open)(path, "wt", encoding="utf-8") as file:
        file.writelines(json.dumps(line, ensure_ascii=False) + "\n" for line in header)
        for block in _blocks(run, chosen):
            for row, plan in enumerate(block.plans):
                data = {name: values[row].item() for name, values in block.columns.items()}
                name = f"chain{data['chain']}_step{data['step']}"
                line = {"name": name, "weight": 1, "data": with_nulls(data), "districting": list(districting(plan))}
                file.write(json.dumps(line, ensure_ascii=False) + "\n")


def _one_plan(write: Callable[[Map, Plan, Path], None]) -> Callable[[Run, _Chosen, Path], None]:
    def write_first(run: Run, chosen: _Chosen, path: Path) -> None:
        labels = chosen.numbering.like.labels if chosen.numbering else plain_labels(run)
        write(run.map, Plan(path.name, next(_blocks(run, chosen)).plans[0], labels), path)

    return write_first


_ENSEMBLES = {
    "csv": (".csv", _write_csv),
    "parquet": (".parquet", _write_parquet),
    "ben": (".ben", _write_ben),
    "atlas": (".jsonl", _write_atlas),
    "districts": (".csv", _write_districts),
}
_FORMATS: dict[str, tuple[str, Callable[[Run, _Chosen, Path], None]]] = {
    **_ENSEMBLES,
    "assignment": (".csv", _one_plan(single.write_assignment)),
    "blocks": (".csv", _one_plan(single.write_blocks)),
    "geojson": (".geojson", _one_plan(single.write_geojson)),
}


def _one_or_all(number: int | None, count: int, what: str) -> range:
    if number is None:
        return range(count)
    if not -count <= operator.index(number) < count:
        raise InputError(f"This run has the {what}s 0 to {count - 1:,}. Choose one of those with --{what}.")
    return range(number % count, number % count + 1)


def _require_mixed(run: Run, rung: int) -> None:
    if problems := diagnose(run).rungs[rung].problems:
        raise InputError(
            f"These draws have not mixed, so they are no sample of the target. {problems[0]} "
            f"`msms-jax summary {run.path}` says what to do. To export them all the same, add --unmixed."
        )


def _note_readers(path: Path) -> None:
    if readers := {".xz": "None of Atlas's own readers", ".bz2": "Of Atlas's own readers, only the Julia one"}.get(
        path.suffix.lower()
    ):
        note(f"{readers} opens {path.suffix}. All of them take plain text and .gz.")


def export(
    run: Run,
    format: Format,
    out: str | Path | None = None,
    *,
    gamma: float | None = None,
    rung: int | None = None,
    chain: int | None = None,
    draw: int | None = None,
    number_like: Any = None,
    unmixed: bool = False,
    **added: Any,
) -> Path:
    """Write one rung's plans, or one of them, to a new file, by default in the run's folder.

    More than one draw of a rung that failed the verdict is refused, unless `unmixed` is true.
    For the format "districts", `elections`, `groups`, `effective` and `compare` add to those of the run.
    See docs/reference/export.md.
    """
    if format not in _FORMATS:
        raise InputError(f"There is no format {format!r}. {suggestion(str(format), _FORMATS)}")
    if not run.draws:
        raise InputError(f"{run.path} has no draws yet. Resume it first.")
    for key in [key for key, value in added.items() if value is not None and format != "districts"]:
        raise InputError(f"--{key} does not apply to --format {format}. Remove it, or use --format districts.")
    suffix, write = _FORMATS[format]
    if format not in _ENSEMBLES:
        chain, draw = chain or 0, -1 if draw is None else draw
    chains, draws = _one_or_all(chain, run.chains, "chain"), _one_or_all(draw, run.draws, "draw")
    numbering = None if number_like is None else Numbering.of(run, number_like)
    table = DistrictTable.of(run, added, numbering and numbering.like) if format == "districts" else None
    chosen = _Chosen(run.kept_rung(gamma, rung), chains, draws, numbering, table)
    name: str = "districts" if format in ("districts", "geojson") else "plans" if format in _ENSEMBLES else format
    name += f"_rung{chosen.rung}" * (len(run.gammas) > 1)
    name += f"_chain{chains[0]}" * (chain is not None) + f"_draw{draws[0]}" * (draw is not None)
    name += "_matched" * (numbering is not None)
    path = Path(out or run.path / "export" / f"{name}{suffix}")
    if path.suffix.lower() in _COMPRESSIONS and format != "atlas":
        raise InputError(f"Only an Atlas file is written compressed. Drop {path.suffix} from --out.")
    with new_files(path) as staging:
        if len(chains) * len(draws) > 1 and not unmixed:
            _require_mixed(run, chosen.rung)
        write(run, chosen, staging / path.name)
    _note_readers(path)
    return path
