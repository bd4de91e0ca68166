"""Maps of plans and of shares. The nodes are drawn once, as pixels, so that each further map is only a look-up."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import IdentityTransform
from scipy import ndimage
from scipy.spatial import KDTree

from msms_jax.files.raw import Outlines
from msms_jax.maps import columns
from msms_jax.maps.map import Map

Pixels = Int[np.ndarray, "row column"]
_OUTSIDE = -1
_FEWEST_PIXELS, _MOST_PIXELS, _MARGIN = 360, 1500, 6  # along the longer side
_INCHES, _MOST_INCHES_HIGH = 5.4, 4.6
_MOST_NAMED_DISTRICTS = 60


def _fitted(
    points: Float[np.ndarray, "point 2"], pad: float, longest: int
) -> tuple[np.ndarray, tuple[int, int], float]:
    """The points in pixels from the lower left, the image's shape, and the scale."""
    low, extent = points.min(axis=0) - pad, np.ptp(points, axis=0) + 2 * pad
    scale = longest / max(float(extent.max()), 1e-12)
    width, height = np.ceil(extent * scale).astype(int) + 2 * _MARGIN
    return (points - low) * scale + _MARGIN, (int(height), int(width)), scale


def _from_outlines(outlines: Outlines, longest: int) -> Pixels:
    points, (height, width), _ = _fitted(outlines.points.astype(float), 0, longest)
    figure = Figure(figsize=(width, height), dpi=1, facecolor="black")
    codes = (outlines.ring_nodes[:, None] + 1) >> np.array([0, 8, 16]) & 255  # a colour for each node
    rings = np.split(points, np.cumsum(outlines.ring_sizes)[:-1])
    style: dict[str, Any] = {"linewidths": 0, "antialiaseds": False, "snap": False, "transform": IdentityTransform()}
    figure.add_artist(PolyCollection(rings, facecolors=codes / 255, **style))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    nodes = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int) @ np.array([1, 2**8, 2**16]) - 1
    # Each polygon was simplified alone, which leaves slivers between them.
    nearest = ndimage.distance_transform_edt(nodes == _OUTSIDE, return_distances=False, return_indices=True)
    return np.where(ndimage.binary_closing(nodes != _OUTSIDE, iterations=2), nodes[tuple(nearest)], _OUTSIDE)


def _from_centres(points: Float[np.ndarray, "node 2"], edges: Int[np.ndarray, "edge 2"], longest: int) -> Pixels:
    if columns.are_degrees(points):
        points = points * [np.cos(np.radians(points[:, 1].mean())), 1]
    lengths = pd.Series(np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1).repeat(2))
    reach = 0.75 * lengths.groupby(edges.ravel()).median().reindex(range(len(points)), fill_value=0).to_numpy()
    points, shape, scale = _fitted(points, reach.max(), longest)
    distances, nodes = KDTree(points).query(np.moveaxis(np.indices(shape)[::-1], 0, -1) + 0.5)
    is_land = ndimage.binary_fill_holes(distances <= np.maximum(reach[nodes] * scale, 2))
    rows, across = ndimage.find_objects(is_land.astype(int))[0]
    return np.pad(np.where(is_land, nodes, _OUTSIDE)[rows, across], _MARGIN, constant_values=_OUTSIDE)


class Cartographer:
    def __init__(self, nodes: Pixels, units: Int[np.ndarray, " node"] | None) -> None:
        self._nodes, self._pen = nodes, max(nodes.shape) / _MOST_PIXELS
        self._unit_lines = np.zeros(nodes.shape, bool) if units is None else self._borders(units, 1.5)

    @staticmethod
    def of(map_: Map, units: Int[np.ndarray, " node"] | None) -> "Cartographer | None":
        """Without polygons, a node is drawn as the area nearest to its centre. Without centres there is no map."""
        longest = int(np.clip(60 * np.sqrt(len(map_.ids)), _FEWEST_PIXELS, _MOST_PIXELS))
        if map_.outlines is not None:
            return Cartographer(_from_outlines(map_.outlines, longest), units)
        points = columns.coordinates(map_)
        return None if points is None else Cartographer(_from_centres(points, map_.edges, longest), units)

    def _spread(self, groups: Int[np.ndarray, " node"]) -> Pixels:
        return np.append(groups.astype(np.int32), _OUTSIDE)[self._nodes]

    def _borders(self, groups: Int[np.ndarray, " node"], width: float) -> Bool[np.ndarray, "row column"]:
        pixels, size = self._spread(groups), 1 + max(1, round(width * self._pen))
        return ndimage.maximum_filter(pixels, size) != ndimage.minimum_filter(pixels, size)

    def _drawn(self, colours: Float[np.ndarray, "node 3"], districts: Int[np.ndarray, " node"], key: bool) -> Figure:
        image = (255 * np.vstack([colours, np.ones(3)])).astype(np.uint8)[self._nodes]
        image[self._unit_lines] = image[self._unit_lines] // 3 + 40
        image[self._borders(districts, 4)] = 25
        height = np.clip(_INCHES * image.shape[0] / image.shape[1], 1, _MOST_INCHES_HIGH)
        figure = Figure(figsize=(_INCHES, height + 0.6 * key), dpi=220, layout="constrained")
        axes = figure.subplots()
        axes.imshow(image, origin="lower")
        axes.set_axis_off()
        return figure

    def plan(self, plan: Int[np.ndarray, " node"], labels: Sequence[str]) -> Figure:
        palette = np.array(matplotlib.colormaps["tab20"](np.arange(20)))[:, :3]
        figure = self._drawn(0.25 + 0.75 * palette[plan % 10 * 2 + plan // 10 % 2], plan, key=False)
        if len(labels) <= _MOST_NAMED_DISTRICTS:
            pixels, depth = self._spread(plan), ndimage.distance_transform_cdt(~self._borders(plan, 0))
            style: dict[str, Any] = {
                "fontsize": 8 if len(labels) <= 20 else 5,
                "path_effects": [withStroke(linewidth=2, foreground="w")],
            }
            for district in np.unique(pixels[pixels != _OUTSIDE]):
                row, column = divmod(int((depth * (pixels == district)).argmax()), pixels.shape[1])
                figure.axes[0].text(column, row, labels[district][:8], ha="center", va="center", **style)
        return figure

    def shaded(
        self, values: Float[np.ndarray, " node"], scale: ScalarMappable, label: str, plan: np.ndarray | None = None
    ) -> Figure:
        outlined = np.zeros(len(values), int) if plan is None else plan
        figure = self._drawn(scale.to_rgba(values)[:, :3], outlined, key=True)
        ticks = MaxNLocator(6)
        figure.colorbar(scale, ax=figure.axes[0], location="bottom", shrink=0.7, aspect=40, label=label, ticks=ticks)
        return figure


def colour_scale(values: np.ndarray, colours: str, centre: float | None = None) -> ScalarMappable:
    """Wide enough for all the values, and even about a centre."""
    low, high = float(values.min()), float(values.max())
    if centre is not None:
        reach = max(centre - low, high - centre, 0.5)
        low, high = centre - reach, centre + reach
    return ScalarMappable(Normalize(low, max(high, low + 1)), colours)
