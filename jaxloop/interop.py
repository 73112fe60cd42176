"""Models to and from networkx, scipy.sparse and dimod."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, import_extra
from jaxloop.graphs.graph import Graph, spin_names
from jaxloop.io.matrix import model_from_matrix
from jaxloop.io.options import ReadOptions
from jaxloop.model import Ising, single_model
from jaxloop.numerics.arrays import real_array

__all__ = ["from_dimod", "from_networkx", "from_scipy", "to_dimod", "to_networkx", "to_scipy"]


def _labelled_graph(labels: list[Any], pairs: list[tuple[Any, Any]]) -> Graph:
    index = {label: spin for spin, label in enumerate(labels)}
    return Graph(len(labels), [(index[a], index[b]) for a, b in pairs], labels)


def from_networkx(network: Any, coupling: str = "weight", field: str = "h") -> Ising:
    """Convert a networkx graph to a model.

    The node attribute "clamped" gives the clamps, and the graph's attribute "offset" the offset.

    Args:
        network: An undirected `networkx.Graph` without parallel edges.
        coupling: The edge attribute that holds J. Every edge needs it, unless no edge has any
            attribute; then J = 1.
        field: The node attribute that holds h. A node without it has h = 0.

    Returns:
        One model, with the nodes as its labels.
    """
    networkx = import_extra("networkx", "networkx")
    if not isinstance(network, networkx.Graph) or network.is_directed() or network.is_multigraph():
        raise InputError("Expected an undirected networkx.Graph without parallel edges.")
    edges = list(network.edges(data=coupling))
    given = [value for _, _, value in edges if value is not None]
    others = {name for _, _, attributes in network.edges(data=True) for name in attributes}
    if len(given) < len(edges) and others:
        raise InputError(
            f"{len(edges) - len(given)} edges lack the attribute {coupling!r}; the edges have "
            f"{sorted(map(str, others))}. Set it on all of them, or name another with coupling=."
        )
    graph = _labelled_graph(list(network), [(a, b) for a, b, _ in edges])
    h = [value for _, value in network.nodes(data=field, default=0.0)]
    clamped = [value for _, value in network.nodes(data="clamped", default=0)]
    offset = network.graph.get("offset", 0.0)
    return Ising(graph, given or 1.0, h, offset, clamped=clamped if any(clamped) else None)


def to_networkx(model: Ising, coupling: str = "weight", field: str = "h") -> Any:
    """Convert a model to a networkx graph.

    Args:
        model: One model, not a batch.
        coupling: The edge attribute that receives J.
        field: The node attribute that receives h.

    Returns:
        A `networkx.Graph` whose nodes are the labels, or else the indices. Clamps go to the node
        attribute "clamped", and the offset to the graph's "offset".
    """
    model, graph = single_model(model, "to_networkx")
    names = spin_names(graph)
    network = import_extra("networkx", "networkx").Graph(offset=float(model.offset))
    network.add_nodes_from(
        (name, {field: h}) for name, h in zip(names, model.h.tolist(), strict=True)
    )
    for (i, j), value in zip(graph.edges.tolist(), model.J.tolist(), strict=True):
        network.add_edge(names[i], names[j], **{coupling: value})
    for spin, value in enumerate([] if model.clamped is None else model.clamped.tolist()):
        if value:
            network.nodes[names[spin]]["clamped"] = int(value)
    return network


def from_scipy(
    matrix: Any, h: ArrayLike = 0.0, convention: str = "physics", *, repeats: str = "error"
) -> Ising:
    """Convert a matrix of couplings to a model.

    Args:
        matrix: A symmetric or triangular matrix of shape (N, N), sparse or dense.
        h: The fields, a scalar or of shape (..., N). The matrix's diagonal is added to them.
        convention: "physics" for E = -sum J s s - sum h s, or "plus" for the opposite signs. It
            applies to `h` too.
        repeats: With "sum", the entries (i, j) and (j, i) add up to the coupling. Otherwise, with
            "error" or "once", a symmetric matrix holds each coupling twice.

    Returns:
        A model with an edge for each coupled pair.
    """
    options = ReadOptions(convention=convention, repeats=repeats)
    model = model_from_matrix(
        matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix), None, options
    )
    fields = Ising(model.graph, model.J, options.sign * real_array("h", h))
    return Ising(model.graph, model.J, model.h + fields.h)


def to_scipy(model: Ising) -> scipy.sparse.csr_array:
    """Convert a model to a sparse matrix.

    Args:
        model: One model, without an offset or clamps.

    Returns:
        The symmetric matrix of couplings, of shape (N, N), with the fields on the diagonal.
    """
    model, graph = single_model(model, "to_scipy")
    if model.offset != 0 or model.clamped is not None:
        raise InputError(
            "A matrix cannot hold an offset or clamps. "
            "To leave them out, pass jl.Ising(model.graph, model.J, model.h)."
        )
    upper = scipy.sparse.coo_array((np.asarray(model.J), graph.edges.T), (graph.n_spins,) * 2)
    return (upper + upper.T + scipy.sparse.diags_array(np.asarray(model.h))).tocsr()


def from_dimod(bqm: Any) -> Ising:
    """Convert a dimod model to the model with the same energies.

    dimod's signs are the opposite of ours, and a binary variable is x = (1 + s) / 2.

    Args:
        bqm: A `dimod.BinaryQuadraticModel` of either vartype.

    Returns:
        One model, with the variables as its labels.
    """
    dimod = import_extra("dimod", "dimod")
    if not isinstance(bqm, dimod.BinaryQuadraticModel):
        raise InputError(f"Expected a dimod.BinaryQuadraticModel, got {type(bqm).__name__}.")
    linear, quadratic, offset = bqm.to_ising()
    graph = _labelled_graph(list(linear), list(quadratic))
    J, h = (-np.array(list(terms.values()), float) for terms in (quadratic, linear))
    return Ising(graph, J, h, offset)


def to_dimod(model: Ising, vartype: str = "SPIN") -> Any:
    """Convert a model to the dimod model with the same energies.

    Args:
        model: One model, not a batch.
        vartype: "SPIN", or "BINARY" for x = (1 + s) / 2.

    Returns:
        A `dimod.BinaryQuadraticModel`. Clamped spins are fixed and left out.
    """
    dimod = import_extra("dimod", "dimod")
    model, graph = single_model(model, "to_dimod")
    if vartype not in ("SPIN", "BINARY", dimod.SPIN, dimod.BINARY):
        raise InputError(f"vartype must be 'SPIN' or 'BINARY', got {vartype!r}.")
    names = list(spin_names(graph))
    h, J = -np.asarray(model.h, float), -np.asarray(model.J, float)
    bqm = dimod.BinaryQuadraticModel.from_numpy_vectors(
        h, (*graph.edges.T, J), float(model.offset), "SPIN", variable_order=names
    )
    if model.clamped is not None:
        bqm.fix_variables({x: s for x, s in zip(names, model.clamped.tolist(), strict=True) if s})
    return bqm.change_vartype(vartype, inplace=False)
