"""The settings that say how a map's files are read."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from msms_jax.files.typed import conditions, file_of
from msms_jax.problem.strict import Strict, listed


def _edges(value: Any) -> Any:
    if isinstance(value, str) and ":" in value and not os.path.exists(file_of(value)):
        return [pair.split(":") for pair in listed(value)]
    return value


def _paths(value: Any) -> Any:
    return (
        [value]
        if isinstance(value, Path) or (isinstance(value, str) and os.path.exists(file_of(value)))
        else listed(value)
    )


EdgeNames = Annotated[list[tuple[Any, Any]] | Path, BeforeValidator(_edges)]


class Inputs(Strict):
    graph: Any = Field(description="The map: graph JSON, a node table, or polygons.")
    edges: Path | None = Field(None, description="The edge table that goes with a node table.")
    id_column: str | None = Field(None, description="The column that names the nodes.")
    adjacency: Literal["rook", "queen"] | None = Field(None, description="For polygons: rook or queen. Default: rook.")
    add_edges: EdgeNames = Field([], description="Edges for islands: ID:ID,ID:ID, or an edge table.")
    remove_edges: EdgeNames = Field([], description="Edges to take away: ID:ID,ID:ID, or an edge table.")
    join_islands: bool = Field(False, description="Join islands at their closest nodes.")
    join: Annotated[list[Path], BeforeValidator(_paths)] = Field(
        [], description="A table whose columns are added to the map, by id. May be repeated."
    )
    drop_unmatched: bool = Field(
        False, description="Go on without the rows of --join that are no node's, though they hold people or votes."
    )
    crosswalk: Path | None = Field(None, description="A table of the node that each block lies in, for block plans.")
    only: Annotated[list[str], BeforeValidator(conditions)] = Field(
        [], description="COLUMN=VALUE[,VALUE]. Sample just these nodes, such as one county. May be repeated."
    )
    crs: Annotated[str, BeforeValidator(str)] | None = Field(
        None, description="For polygons: their coordinate system, such as EPSG:4269, or plane. Default: the file's."
    )
    snap: float | None = Field(
        None, ge=0, description="For polygons: close gaps under this width. Default: 1/10,000 of the median polygon's."
    )
    length_unit: Literal["m", "km", "ft", "mi", "degree"] | None = Field(
        None, description="The unit of the map's lengths. Polsby-Popper is then used even if they seem wrong."
    )
    area_unit: Literal["m2", "km2", "ft2", "mi2", "ha", "acre"] | None = Field(
        None, description="The unit of the map's areas. Default: the square of --length-unit."
    )
    encoding: str | None = Field(None, description="For text files that are not UTF-8 or Windows-1252.")
