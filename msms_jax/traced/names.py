"""What a traced integer stands for."""

from msms_jax.traced.flow import Int

Node = Int  # of the map, numbered from 0
Vertex = Int  # of the hierarchy: its root, a unit or a node
Unit = Int  # a vertex that has children
District = Int
Edge = Int  # a directed edge between two nodes
Pair = tuple[District, District]
