"""A table with a row for each district of each plan, made a block at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
import pyarrow.parquet
from jaxtyping import Int

from msms_jax.errors import CAUTION, InputError, note, suggestion
from msms_jax.maps import columns, counts
from msms_jax.maps.plans import Plan
from msms_jax.maps.seating import seated
from msms_jax.phrases import as_text
from msms_jax.results.numbering import Numbering, plain_labels, plans_to_compare
from msms_jax.results.run import Run
from msms_jax.settings.recorded import Recorded
from msms_jax.statistics.measures import Measurer

_ADDED = ("elections", "groups", "effective", "compare")
# A block is all that is held in memory at once.
_BLOCK_CELLS, _BLOCK_ROWS = 2**21, 2**16


def measurer_of(run: Run, recorded: Recorded) -> Measurer:
    config = run.config
    counts.require_counts(run.map, recorded.elections.values(), recorded.groups.values())
    for column in set(recorded.splits) - set(config["splits"]):
        columns.require_plain_blanks(run.map, column)
    return Measurer(run.map, run.districts, recorded, config["seats"], config["levels"], config["subdivide"])


class DistrictTable:
    def __init__(self, run: Run, measurer: Measurer, plans: Sequence[Plan], numbering: Numbering | None = None) -> None:
        self._run, self._measurer, self._numbering = run, measurer, numbering
        people, bounds = columns.population(run.map, run.config["population"]), run.record["population_bounds"]
        self._plans = [seated(plan, people, measurer.seats, *np.outer(bounds, measurer.seats)) for plan in plans]

    @staticmethod
    def of(run: Run, added: Mapping[str, Any], number_like: Any = None) -> "DistrictTable":
        for key in added.keys() - set(_ADDED):
            raise InputError(f"A table of districts takes no {key!r}. {suggestion(key, _ADDED)}")
        recorded = Recorded.of_run(run.config, added)
        numbering = None if number_like is None else Numbering.of(run, number_like)
        return DistrictTable(run, measurer_of(run, recorded), plans_to_compare(run, recorded.compare), numbering)

    def _rows(
        self, plans: Int[np.ndarray, "plan node"], heads: Mapping[str, Any], labels: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """`heads` has a value for each plan. `labels` are a compared plan's own."""
        count = self._run.districts
        order = self._numbering.districts(plans) if self._numbering else np.tile(np.arange(count), (len(plans), 1))
        common = self._numbering.like.labels if self._numbering else plain_labels(self._run)
        names = np.array(labels)[order].ravel() if labels else np.tile(common, len(plans))
        table = {key: values.repeat(count) for key, values in heads.items()}
        table |= {"district": np.tile(np.arange(count), len(plans)), "label": pd.array(names, "string")}
        measured = self._measurer.by_district(plans)
        return pd.DataFrame(table | {key: np.take_along_axis(own, order, -1).ravel() for key, own in measured.items()})

    def compared(self) -> Iterator[pd.DataFrame]:
        for plan in self._plans:
            blank = pd.array([None], "Int64")
            heads = {"plan": pd.array([plan.name], "string"), "chain": blank, "draw": blank}
            yield self._rows(plan.districts[None], heads, plan.labels)

    def parts(self, rung: int, chains: range, draws: range) -> Iterator[pd.DataFrame]:
        """The compared plans, and then the draws chain by chain."""
        run = self._run
        if not chains or not draws or draws.step < 0:
            raise InputError(
                f"Choose some of the run's {run.chains:,} chains and {run.draws:,} draws, with the draws in order."
            )
        yield from self.compared()
        size = max(1, min(_BLOCK_CELLS // run.record["nodes"], _BLOCK_ROWS // run.districts))
        for chain in chains:
            for first in range(0, len(draws), size):
                some = draws[first : first + size]
                (plans,) = run.plans(
                    rung=rung, chains=slice(chain, chain + 1), draws=slice(some[0], some.stop, some.step)
                )
                numbers = {"chain": pd.array(np.full(len(some), chain), "Int64"), "draw": pd.array(some, "Int64")}
                yield self._rows(plans, {"plan": pd.array([None] * len(some), "string"), **numbers})
        for caution in self._measurer.compactness.cautions:
            note(CAUTION + caution)

    @staticmethod
    def write(parts: Iterable[pd.DataFrame], path: Path) -> None:
        """As Parquet if the name says so, and otherwise as CSV."""
        is_parquet, writer = path.suffix.lower() == ".parquet", None
        try:
            for part in parts:
                if not is_parquet:
                    for key in ("plan", "label"):
                        part[key] = part[key].replace({text: as_text(text) for text in part[key].dropna().unique()})
                table = pyarrow.Table.from_pandas(part, preserve_index=False)
                writer = writer or (
                    pyarrow.parquet.ParquetWriter(path, table.schema, compression="zstd")
                    if is_parquet
                    else pyarrow.csv.CSVWriter(path, table.schema)
                )
                writer.write_table(table)
        finally:
            if writer:
                writer.close()
