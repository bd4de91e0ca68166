"""Small maps and files of the kinds that analysts bring."""

import json
import zipfile

import geopandas
import shapely

from msms_jax import read_map
from msms_jax.errors import collecting_notes
from msms_jax.maps.reading.roles import with_roles


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def noted(function, *arguments, **options):
    """A function's result, and its notes as one text."""
    with collecting_notes() as notes:
        return function(*arguments, **options), " ".join(notes)


def precincts(across, up, crs=4326, **columns):
    """Squares of 1 km or a hundredth of a degree, row by row. Each pair of rows is a county."""
    cells = [(x, y) for y in range(up) for x in range(across)]
    west, south, side = (-73, 41, 0.01) if crs == 4326 else (500_000, 4_000_000, 1000)
    shapes = [
        shapely.box(west + x * side, south + y * side, west + (x + 1) * side, south + (y + 1) * side) for x, y in cells
    ]
    ids = [f"09{y // 2 * 2 + 1:03}00{y}{x}01" for x, y in cells]
    return geopandas.GeoDataFrame({"GEOID20": ids, "POP": 100, **columns}, geometry=shapes, crs=crs)


def peopled(source, levels=(), **options):
    return with_roles(read_map(source, **options), "POP", levels)


def table(*rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def state_zip(path, frame, datasets, extra_edges=()):
    """As Dave's Redistricting publishes a state. `datasets` has each precinct's nested values."""
    ids = frame["GEOID20"].tolist()
    features = [
        {"type": "Feature", "properties": {"id": name, "datasets": values}, "geometry": shape.__geo_interface__}
        for name, values, shape in zip(ids, datasets, frame.geometry, strict=True)
    ]
    neighbours = {"OUT_OF_STATE": ids[:1], **{name: [] for name in ids}}
    neighbours[ids[0]].append("OUT_OF_STATE")
    for a, b in [*read_map(frame).edges.tolist(), *extra_edges]:
        neighbours[ids[a]].append(ids[b])
        neighbours[ids[b]].append(ids[a])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("LICENSE", "None.")
        archive.writestr(
            "XX_2020.vtd.datasets.geojson", json.dumps({"type": "FeatureCollection", "features": features})
        )
        archive.writestr("README", "Made up.")
        archive.writestr("XX_2020_graph.json", json.dumps(neighbours))
    return path
