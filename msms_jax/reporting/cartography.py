"""Maps of plans and of shares. The nodes are drawn once, as pixels, so that each further map is only a look-up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import IdentityTransform
from scipy import ndimage
from scipy.cluster.hierarchy import fclusterdata
from scipy.spatial import KDTree

from msms_jax.files.raw import Outlines
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.units import read_levels
from msms_jax.reporting.parts import INCHES, MANY_DISTRICTS, WIDE_INCHES

Pixels = Int[np.ndarray, "row column"]
_OUTSIDE = -1
_FEWEST_PIXELS, _MOST_PIXELS, _MARGIN = 360, 1500, 6  # along the longer side
_MOST_HEIGHT = 0.8  # of a figure's width
_MOST_CITIES, _CITY_PIXELS = 6, 500
_LABEL_PIXELS = 11  # from the middle of a label to the nearest border


def _fitted(
    points: Float[np.ndarray, "point 2"], pad: float, longest: int
) -> tuple[np.ndarray, tuple[int, int], float]:
    """The points in pixels from the lower left, the image's shape, and the scale."""
    low, extent = points.min(axis=0) - pad, np.ptp(points, axis=0) + 2 * pad
    scale = longest / max(float(extent.max()), 1e-12)
    width, height = np.ceil(extent * scale).astype(int) + 2 * _MARGIN
    return (points - low) * scale + _MARGIN, (int(height), int(width)), scale


class Window(NamedTuple):
    """A square of a map, in its pixels."""

    left: float
    bottom: float
    side: float


def _from_outlines(outlines: Outlines, longest: int, window: Window | None = None) -> Pixels:
    points, (height, width), _ = _fitted(outlines.points.astype(float), 0, longest)
    zoom = _CITY_PIXELS / window.side if window else 1
    if window:
        points, height, width = (points - window[:2]) * zoom, _CITY_PIXELS, _CITY_PIXELS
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
    rim = max(2, round(zoom))
    is_land = ndimage.binary_closing(np.pad(nodes != _OUTSIDE, rim, "edge"), iterations=rim)[rim:-rim, rim:-rim]
    return np.where(is_land, nodes[tuple(nearest)], _OUTSIDE)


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


def _colours(plan: Int[np.ndarray, " node"], edges: Int[np.ndarray, "edge 2"]) -> Float[np.ndarray, "node 3"]:
    """A district's colour follows from its number, unless a neighbour has taken that."""
    count = int(plan.max()) + 1
    touches, chosen = np.zeros((count, count), bool), np.full(count, -1)
    touches[tuple(plan[edges].T)] = True
    for district in range(count):
        taken = chosen[touches[district] | touches[:, district]]
        chosen[district] = next((own % 20 for own in range(district, district + 20) if own % 20 not in taken), 0)
    palette = np.array(matplotlib.colormaps["tab20"](np.arange(20)))[:, :3]
    return (0.25 + 0.75 * palette[chosen % 10 * 2 + chosen // 10])[plan]


def _cities(pixels: Pixels, unnamed: Sequence[int]) -> list[Window]:
    """Squares around the largest clusters of the districts that were too small to name."""
    spans = [span for district, span in enumerate(ndimage.find_objects(pixels + 1)) if span and district in unnamed]
    boxes = np.array([(across.start, rows.start, across.stop, rows.stop) for rows, across in spans])
    if not len(boxes):
        return []
    centres, reach = (boxes[:, :2] + boxes[:, 2:]) / 2, max(pixels.shape) / 7
    cluster = fclusterdata(centres, reach, "distance", "chebyshev", method="complete") - 1 if len(boxes) > 1 else [0]
    windows = []
    for chosen in np.argsort(-np.bincount(cluster), kind="stable")[:_MOST_CITIES]:
        own = boxes[np.equal(cluster, chosen)]
        low, high = own[:, :2].min(axis=0), own[:, 2:].max(axis=0)
        side = max(1.05 * (high - low).max(), reach / 2)
        left, bottom = (low + high - side) / 2
        windows.append(Window(left, bottom, side))
    return windows


class Cartographer:
    def __init__(self, map_: Map, nodes: Pixels, units: Int[np.ndarray, " node"] | None, is_wide: bool) -> None:
        self.map, self._nodes, self._units, self._is_wide = map_, nodes, units, is_wide
        self._pen = 0.5 if is_wide else max(nodes.shape) / _MOST_PIXELS
        self._unit_lines = np.zeros(nodes.shape, bool) if units is None else self._borders(units, 1.5)

    @staticmethod
    def _longest(map_: Map, is_wide: bool) -> int:
        return _MOST_PIXELS if is_wide else int(np.clip(60 * np.sqrt(len(map_.ids)), _FEWEST_PIXELS, _MOST_PIXELS))

    @staticmethod
    def of(map_: Map, units: Int[np.ndarray, " node"] | None, is_wide: bool = False) -> "Cartographer | None":
        """Without polygons, a node is drawn as the area nearest to its centre. Without centres there is no map."""
        longest = Cartographer._longest(map_, is_wide)
        if map_.outlines is not None:
            return Cartographer(map_, _from_outlines(map_.outlines, longest), units, is_wide)
        points = columns.coordinates(map_)
        return (
            None if points is None else Cartographer(map_, _from_centres(points, map_.edges, longest), units, is_wide)
        )

    @staticmethod
    def with_top_level(map_: Map, levels: list[str], districts: int) -> "Cartographer | None":
        units = read_levels(map_, levels[:1]).units
        return Cartographer.of(map_, units[0] if len(units) else None, districts > MANY_DISTRICTS)

    def _enlarged(self, window: Window) -> "Cartographer":
        if self.map.outlines is not None:
            nodes = _from_outlines(self.map.outlines, self._longest(self.map, self._is_wide), window)
        else:
            steps = np.linspace(0, window.side, _CITY_PIXELS)
            rows, across = (
                np.clip(start + steps, 0, size - 1).astype(int)
                for start, size in zip((window.bottom, window.left), self._nodes.shape, strict=True)
            )
            nodes = self._nodes[np.ix_(rows, across)]
        return Cartographer(self.map, nodes, self._units, self._is_wide)

    def _spread(self, groups: Int[np.ndarray, " node"]) -> Pixels:
        return np.append(groups.astype(np.int32), _OUTSIDE)[self._nodes]

    def _borders(self, groups: Int[np.ndarray, " node"], width: float) -> Bool[np.ndarray, "row column"]:
        pixels, size = self._spread(groups), 1 + max(1, round(width * self._pen))
        return ndimage.maximum_filter(pixels, size) != ndimage.minimum_filter(pixels, size)

    def _paint(self, axes: Any, colours: Float[np.ndarray, "node 3"], districts: Int[np.ndarray, " node"]) -> None:
        image = (255 * np.vstack([colours, np.ones(3)])).astype(np.uint8).take(self._nodes, axis=0)
        image[self._unit_lines] = image[self._unit_lines] // 3 + (110 if self._is_wide else 40)
        image[self._borders(districts, 4)] = 25
        axes.imshow(image, origin="lower")
        axes.set_axis_off()

    def _canvas(self, is_wide: bool, key_inches: float = 0) -> Figure:
        width = WIDE_INCHES if is_wide else INCHES
        height = np.clip(width * self._nodes.shape[0] / self._nodes.shape[1], 1, _MOST_HEIGHT * width)
        figure = Figure(figsize=(width, height + key_inches), dpi=170 if is_wide else 220, layout="constrained")
        figure.subplots()
        return figure

    def _name(self, axes: Any, plan: Int[np.ndarray, " node"], labels: Sequence[str]) -> list[int]:
        """Write each district's label where it has most room. Gives those in which it does not fit."""
        pixels, unnamed = self._spread(plan), []
        depth = ndimage.distance_transform_cdt(np.pad(~self._borders(plan, 0), 1))[1:-1, 1:-1]
        style: dict[str, Any] = {"fontsize": 8, "path_effects": [withStroke(linewidth=2, foreground="w")]}
        for district, span in enumerate(ndimage.find_objects(pixels + 1)):
            room = depth[span] * (pixels[span] == district) if span else np.zeros((1, 1))
            if not span or (self._is_wide and room.max() < _LABEL_PIXELS):
                unnamed.append(district)
                continue
            row, column = np.add(np.unravel_index(room.argmax(), room.shape), (span[0].start, span[1].start))
            axes.text(column, row, labels[district][:8], ha="center", va="center", in_layout=False, **style)
        return unnamed

    def plan_with_cities(self, plan: Int[np.ndarray, " node"], labels: Sequence[str], enlarges: bool) -> list[Figure]:
        """The map, and then, if some districts are too small to name, the places where those lie."""
        figure, colours = self._canvas(self._is_wide), _colours(plan, self.map.edges)
        self._paint(figure.axes[0], colours, plan)
        unnamed = self._name(figure.axes[0], plan, labels)
        if not enlarges or not (windows := _cities(self._spread(plan), unnamed)):
            return [figure]
        rows = -(-len(windows) // 3)
        cities = Figure(figsize=(WIDE_INCHES, (WIDE_INCHES / 3 + 0.25) * rows), dpi=170, layout="constrained")
        for place, (letter, window) in enumerate(zip("ABCDEF", windows, strict=False), start=1):
            figure.axes[0].add_artist(Rectangle(window[:2], window.side, window.side, fill=False, linewidth=1.2))
            tag = {"boxstyle": "square,pad=0.15", "color": "black"}
            figure.axes[0].text(*window[:2], letter, color="w", weight="bold", va="bottom", bbox=tag, in_layout=False)
            axes, near = cities.add_subplot(rows, 3, place, title=letter), self._enlarged(window)
            near._paint(axes, colours, plan)
            near._name(axes, plan, labels)
        return [figure, cities]

    def shaded(
        self, values: Float[np.ndarray, " node"], scale: ScalarMappable, label: str, plan: np.ndarray | None = None
    ) -> Figure:
        """A node with no value is grey."""
        figure, colours = (
            self._canvas(False, 0.6),
            np.where(np.isnan(values)[:, None], 0.7, scale.to_rgba(values)[:, :3]),
        )
        self._paint(figure.axes[0], colours, np.zeros(len(values), int) if plan is None else plan)
        ticks = MaxNLocator(6)
        figure.colorbar(scale, ax=figure.axes[0], location="bottom", shrink=0.7, aspect=40, label=label, ticks=ticks)
        return figure


def colour_scale(values: np.ndarray, colours: str, centre: float | None = None) -> ScalarMappable:
    """Wide enough for all the values, and even about a centre."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if centre is not None:
        reach = max(centre - low, high - centre, 0.5)
        low, high = centre - reach, centre + reach
    return ScalarMappable(Normalize(low, max(high, low + 1)), colours)
