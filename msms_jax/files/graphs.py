"""Graphs from networkx JSON, from node and edge tables, and from Python objects."""

from pathlib import Path
from typing import Any

import pandas as pd

from msms_jax.errors import InputError, collecting_notes, note, some
from msms_jax.files.edges import EdgeList, check_edge_file, from_neighbours, neighbour_lists, read_edges
from msms_jax.files.ids import ID_COLUMNS
from msms_jax.files.naming import column_of_edges
from msms_jax.files.nested import flattened
from msms_jax.files.raw import RawMap
from msms_jax.files.sizes import check_size
from msms_jax.files.tables import as_table, check_node_rows, read_rows
from msms_jax.files.typed import file_of
from msms_jax.files.values import find_column, first_column, name_of

Record = dict[str, Any]


def _assembled(ids: list[str], nodes: pd.DataFrame, edges: EdgeList) -> RawMap:
    return RawMap(ids, flattened(nodes), edges.pairs(ids), edges.lengths(), edge_source=str(edges.where))


def _frame(records: list[Record]) -> pd.DataFrame:
    frame = pd.DataFrame(records, index=range(len(records)), dtype=object)
    frame = frame.rename(columns=name_of)
    return frame.loc[:, ~frame.columns.duplicated(keep="last")]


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
    if lists := neighbour_lists(document):
        ids = list(lists)
        return _assembled(ids, pd.DataFrame(index=range(len(ids))), from_neighbours(lists, ids, where))
    keys = list(document) if isinstance(document, dict) else []
    edge_key = first_column(("adjacency", "edges", "links"), keys)
    if edge_key is None:
        raise InputError(f"{where} is not a graph: it needs 'nodes', and one of 'adjacency', 'edges' and 'links'.")
    nodes = _records(_field(document, "nodes", "the graph", where), "'nodes'", where)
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
    return _assembled(ids, _frame(nodes), EdgeList(where, ends, _frame(edges)))


def from_networkx(graph: Any) -> RawMap:
    """Takes a networkx graph or a GerryChain graph."""
    check_size(len(graph.nodes), 0, "the graph")
    if hasattr(graph, "to_networkx_graph"):
        graph = graph.to_networkx_graph()
    check_size(0, graph.number_of_edges() // (1 + graph.is_directed()), "the graph")
    edges = list(graph.edges(data=True))
    ends = [name_of(end) for edge in edges for end in edge[:2]]
    nodes = _frame([data for _, data in graph.nodes(data=True)])
    ids = [name_of(node) for node in graph.nodes]
    return _assembled(ids, nodes, EdgeList("the graph", ends, _frame([edge[2] for edge in edges])))


def from_tables(node_path: Path, edge_path: Path, id_column: str | None, encoding: str | None) -> RawMap:
    check_node_rows(node_path)
    check_edge_file(Path(file_of(edge_path)))
    nodes = as_table(read_rows(node_path, encoding), node_path)
    titled = nodes.drop(columns="", errors="ignore")
    column = find_column(id_column, titled, node_path) if id_column else first_column(ID_COLUMNS, titled)
    column = column or titled.columns[0]
    # Ends without known titles are told by their ids, so the edges are read again if those turn out to be others.
    with collecting_notes() as notes:
        edges = read_edges(edge_path, nodes[column].tolist(), encoding)
    first_guess, column = (
        column,
        column if id_column else column_of_edges(nodes, column, edges.ends, edges.titles, node_path),
    )
    if column != first_guess:
        edges, notes = read_edges(edge_path, nodes[column].tolist(), encoding), []
    for text in notes:
        note(text)
    return _assembled(nodes[column].tolist(), titled, edges)
