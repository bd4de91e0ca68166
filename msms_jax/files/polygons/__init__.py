"""From files of polygons to a graph."""
