"""Streaming a run's plans to other formats, chain by chain."""

import csv
import datetime
import gzip
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import binary_ensemble
import numpy as np
import pyarrow
import pyarrow.parquet
from jaxtyping import Int

from msms_jax.errors import InputError, suggestion, writing_to
from msms_jax.maps.units import read_levels
from msms_jax.store import folder as store
from msms_jax.store.result import Run

Format = Literal["csv", "parquet", "ben", "atlas"]


class _Block(NamedTuple):
    columns: dict[str, np.ndarray]  # chain, draw, step and the statistics, one row a plan
    plans: Int[np.ndarray, "draw node"]


def _blocks(run: Run, rung: int) -> Iterator[_Block]:
    size = max(1, 2**23 // run.record["nodes"])
    for chain in range(run.chains):
        for first in range(0, run.draws, size):
            draws = slice(first, min(first + size, run.draws))
            number = np.arange(draws.start, draws.stop)
            step = run.config["warmup"] + (number + 1) * run.config["thin"]
            columns = {"chain": np.full_like(number, chain), "draw": number, "step": step}
            for name in run.statistics:
                values = store.read_block(run.path, name, (chain, draws, rung))
                columns |= (
                    {name: values} if values.ndim == 1 else {f"{name}_{n}": part for n, part in enumerate(values.T)}
                )
            yield _Block(columns, run.plans(rung=rung, chains=slice(chain, chain + 1), draws=draws)[0])


def _as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _write_csv(run: Run, rung: int, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, block in enumerate(_blocks(run, rung)):
            if number == 0:
                writer.writerow(map(_as_text, [*block.columns, *run.map.ids]))
            heads = zip(*block.columns.values(), strict=True)
            writer.writerows([*head, *plan] for head, plan in zip(heads, block.plans.tolist(), strict=True))


def _write_parquet(run: Run, rung: int, path: Path) -> None:
    def table(block: _Block) -> pyarrow.Table:
        plans = pyarrow.FixedSizeListArray.from_arrays(block.plans.ravel(), block.plans.shape[1])
        return pyarrow.table({**block.columns, "plan": plans}, metadata=metadata)

    metadata = {"node_ids": json.dumps(run.map.ids), "gamma": str(run.gammas[rung])}
    tables = map(table, _blocks(run, rung))
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for later in tables:
            writer.write_table(later)


def _write_ben(run: Run, rung: int, path: Path) -> None:
    with binary_ensemble.BenEncoder(path, variant="mkv_chain") as encoder:
        for block in _blocks(run, rung):
            for plan in block.plans:
                encoder.write((plan.astype(int) + 1).tolist())


def _write_atlas(run: Run, rung: int, path: Path) -> None:
    levels = read_levels(run.map, run.config["levels"])
    paths = list(zip(*levels.names, run.map.ids, strict=True))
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
        "levels in graph": [*levels.columns, run.config["id_column"] or "id"],
        "population bounds": run.record["population_bounds"],
        "gamma": float(run.gammas[rung]),
        "link_gamma": float(run.link_gammas[rung]),
    }
    header = ["Atlas of redistricting maps", {"description": "msms-jax", "date": date, **types}, parameters]
    with (gzip.open if path.suffix == ".gz" else open)(path, "wt", encoding="utf-8") as file:
        file.writelines(json.dumps(line, ensure_ascii=False) + "\n" for line in header)
        for block in _blocks(run, rung):
            for row, plan in enumerate(block.plans):
                data = {name: values[row].item() for name, values in block.columns.items()}
                name = f"chain{data['chain']}_step{data['step']}"
                line = {"name": name, "weight": 1, "data": data, "districting": list(districting(plan))}
                file.write(json.dumps(line, ensure_ascii=False) + "\n")


_FORMATS: dict[str, tuple[str, Callable[[Run, int, Path], None]]] = {
    "csv": (".csv", _write_csv),
    "parquet": (".parquet", _write_parquet),
    "ben": (".ben", _write_ben),
    "atlas": (".jsonl", _write_atlas),
}


def export(
    run: Run, format: Format, out: str | Path | None = None, *, gamma: float | None = None, rung: int | None = None
) -> Path:
    """Write one rung's plans to a new file, by default in the run's folder. See docs/export.md."""
    if format not in _FORMATS:
        raise InputError(f"There is no format {format!r}. {suggestion(str(format), _FORMATS)}")
    if not run.draws:
        raise InputError(f"{run.path} has no draws yet. Resume it first.")
    suffix, write = _FORMATS[format]
    position = run.kept_rung(gamma, rung)
    path = Path(out or run.path / "export" / f"plans{f'_rung{position}' if len(run.gammas) > 1 else ''}{suffix}")
    if path.exists():
        raise InputError(f"{path} already exists. Remove it, or choose another file with --out.")
    if path.suffix == ".gz" and format != "atlas":
        raise InputError("Only an Atlas file is written compressed. Drop .gz from --out.")
    partial = path.with_name(f".partial.{path.name}")
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        try:
            write(run, position, partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return path
