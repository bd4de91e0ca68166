"""Graphs from networkx JSON, from node and edge tables, and from Python objects."""

from pathlib import Path
from typing import Any

import pandas as pd

from msms_jax.errors import InputError, some
from msms_jax.files.raw import ID_COLUMNS, LENGTH_COLUMNS, RawMap, check_size, positions
from msms_jax.files.tables import read_rows, read_table
from msms_jax.files.values import find_column, first_column, name_of, parse_numbers

Record = dict[str, Any]
_END_COLUMNS = (("source", "target"), ("from", "to"), ("u", "v"))


def _assembled(ids: list[str], nodes: pd.DataFrame, ends: list[str], edges: pd.DataFrame, where: object) -> RawMap:
    check_size(len(ids), len(ends) // 4, where)
    pairs = positions(ends, ids, f"An edge in {where}").reshape(-1, 2)
    column = first_column(LENGTH_COLUMNS, edges.columns)
    lengths = None
    if column is not None:
        names = [f"{a}-{b}" for a, b in zip(ends[::2], ends[1::2], strict=True)]
        lengths = parse_numbers(edges[column], names, f"Edge column {column!r} of {where}", counts=False)
    return RawMap(ids, nodes, pairs, lengths)


def _frame(records: list[Record]) -> pd.DataFrame:
    frame = pd.DataFrame(records, index=range(len(records)), dtype=object)
    return frame.rename(columns=name_of)


def _records(value: Any, what: str, where: object) -> list[Record]:
    if not isinstance(value, list) or not all(isinstance(record, dict) for record in value):
        raise InputError(f"{where}: {what} must be a list of objects, as networkx writes it.")
    return value


def _field(record: Record, key: str, what: str, where: object) -> Any:
    if key in record:
        return record[key]
    found = first_column([key], record)
    if found is None:
        raise InputError(f"{where}: {what} has no {key!r}, only {some(record)}. Save the graph with networkx.")
    return record[found]


def from_json(document: Any, where: object) -> RawMap:
    keys = list(document) if isinstance(document, dict) else []
    edge_key = first_column(("adjacency", "edges", "links"), keys)
    if edge_key is None:
        raise InputError(f"{where} is not a graph: it needs 'nodes', and one of 'adjacency', 'edges' and 'links'.")
    nodes = _records(_field(document, "nodes", "the graph", where), "'nodes'", where)
    check_size(len(nodes), 0, where)
    ids = [name_of(_field(node, "id", "a node", where)) for node in nodes]
    ends: list[str] = []
    if edge_key.lower() == "adjacency":
        lists, edges = document[edge_key], []
        if not isinstance(lists, list) or len(lists) != len(nodes):
            raise InputError(f"{where}: 'adjacency' must have one list for each of the {len(nodes):,} nodes.")
        for name, neighbours in zip(ids, lists, strict=True):
            for edge in _records(neighbours, f"the adjacency of node {name!r}", where):
                ends += [name, name_of(_field(edge, "id", f"a neighbour of node {name!r}", where))]
                edges.append(edge)
    else:
        edges = _records(document[edge_key], repr(edge_key), where)
        ends = [name_of(_field(edge, end, "an edge", where)) for edge in edges for end in ("source", "target")]
    return _assembled(ids, _frame(nodes), ends, _frame(edges), where)


def from_networkx(graph: Any) -> RawMap:
    """Takes a networkx graph or a GerryChain graph."""
    if hasattr(graph, "to_networkx_graph"):
        graph = graph.to_networkx_graph()
    edges = list(graph.edges(data=True))
    ends = [name_of(end) for edge in edges for end in edge[:2]]
    nodes = _frame([data for _, data in graph.nodes(data=True)])
    return _assembled([name_of(node) for node in graph.nodes], nodes, ends, _frame([e[2] for e in edges]), "the graph")


def read_edge_table(path: Path, ids: list[str], encoding: str | None) -> tuple[list[str], pd.DataFrame]:
    """The ends of all edges in turn, and the table. The header may be left out."""
    rows = read_rows(path, encoding)
    has_header = not set(rows[0][:2]) <= set(ids)
    header = rows[0] if has_header else [str(place) for place in range(len(rows[0]))]
    table = pd.DataFrame(rows[1:] if has_header else rows, columns=header, dtype=object)
    named = ([first_column([name], header) for name in pair] for pair in _END_COLUMNS)
    columns = next((pair for pair in named if all(pair)), None)
    if has_header and columns is None and set(header[:2]) & set(ids):
        positions(header[:2], ids, path)  # a first edge with one wrong end is not a header
    ends = table[columns] if columns else table[[name for name in header if name]].iloc[:, :2]
    return ends.to_numpy().ravel().tolist(), table


def from_tables(node_path: Path, edge_path: Path, id_column: str | None, encoding: str | None) -> RawMap:
    nodes = read_table(node_path, encoding)
    column = find_column(id_column, nodes, node_path) if id_column else first_column(ID_COLUMNS, nodes)
    ids = nodes[column or nodes.columns[0]].tolist()
    return _assembled(ids, nodes, *read_edge_table(edge_path, ids, encoding), edge_path)
