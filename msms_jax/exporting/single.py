"""One plan, as mapping programs import it."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from msms_jax.errors import InputError, note
from msms_jax.files.ids import counts_rows
from msms_jax.files.polygons.geo import require_geopandas
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.plans import Plan
from msms_jax.maps.reading.matching import Key, census_key, column_keys
from msms_jax.phrases import as_text
from msms_jax.store.durable import with_nulls


def _has_row_numbers(map_: Map) -> bool:
    """Polygons need no ids, and are then numbered as they are read."""
    are_rows = all(map(str.isdecimal, map_.ids)) if map_.is_part else counts_rows(map_.ids)
    return are_rows and map_.polygons is not None


def own_key(map_: Map) -> Key:
    """The nodes' ids, with their column if they have one. Row numbers of polygons give way to a column of text."""
    keys = [key for key in column_keys(map_) if "" not in key.ids]
    if same := next((key for key in keys if key.ids == map_.ids), None):
        return same
    texts = [key for key in keys if not pd.api.types.is_numeric_dtype(map_.columns[key.column])]
    census = [key for key in keys if "geoid" in str(key.column).lower()]
    better = [*census, *texts] if _has_row_numbers(map_) else []
    return better[0] if better else Key(None, map_.ids)


def _write_pairs(title: str, ids: Sequence[str], labels: Iterable[str], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([as_text(title), "District"])
        writer.writerows(zip(map(as_text, ids), map(as_text, labels), strict=True))


def write_assignment(map_: Map, plan: Plan, path: Path) -> None:
    key = census if (census := census_key(map_)).column else own_key(map_)
    ids, title = key.ids, key.column or "id"
    if key.column is None and _has_row_numbers(map_):
        note(f"{map_.name} has no column of distinct text, so its polygons are named by their row numbers.")
    if title.lower() == "id" and all(name[:5].isdigit() and len(name) > 5 for name in ids):
        title = "GEOID20"  # Dave's Redistricting calls it `id` in its maps, but not in its plans
    _write_pairs(title, ids, (plan.labels[district] for district in plan.districts), path)


def write_blocks(map_: Map, plan: Plan, path: Path) -> None:
    if map_.crosswalk is None:
        raise InputError("This run has no blocks, since it was made without --crosswalk. Use --format assignment.")
    labels = (plan.labels[district] for district in plan.districts[map_.crosswalk["node"]])
    _write_pairs("GEOID20", map_.crosswalk["block"].tolist(), labels, path)


def write_geojson(map_: Map, plan: Plan, path: Path) -> None:
    if map_.polygons is None:
        raise InputError(
            f"This run holds no polygons of {map_.name}. Use --format assignment, and join that file to your own."
        )
    require_geopandas()
    import shapely

    from msms_jax.files.polygons.shapes import reprojected, valid_polygons

    if map_.polygons.crs is None:
        note(f"{map_.name} names no coordinate system, so the districts are in its own coordinates.")
    shapes = valid_polygons(shapely.from_wkb(map_.polygons.wkb()))
    people = np.bincount(plan.districts, columns.population(map_, str(map_.population_column)))
    outlines = np.array([shapely.union_all(shapes[plan.districts == district]) for district in range(len(people))])
    outlines = shapely.orient_polygons(valid_polygons(reprojected(outlines, map_.polygons.crs, 4326)))
    are_numbers = all(label.isdecimal() and str(int(label)) == label for label in plan.labels)
    labels = [int(label) if are_numbers else label for label in plan.labels]
    features = [
        {
            "type": "Feature",
            "id": label,
            "properties": {"District": label, "population": int(count)},
            "geometry": shapely.geometry.mapping(outline),
        }
        for label, outline, count in zip(labels, outlines, people, strict=True)
    ]
    unknown = {"crs": None} if map_.polygons.crs is None else {}
    document = with_nulls({"type": "FeatureCollection", **unknown, "features": features})
    path.write_text(json.dumps(document), encoding="utf-8")
