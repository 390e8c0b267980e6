"""Putting a routed circuit on the qubits of a chip where it suffers least."""

from collections.abc import Mapping

import numpy as np

_BEAM = 1_000  # partial embeddings kept: several for each qubit of today's chips


def embed(
    node_costs: np.ndarray, link_costs: Mapping[tuple[int, int], np.ndarray]
) -> tuple[float, np.ndarray]:
    """Distinct places p_n with a low Σ node_costs[n, p_n] + Σ link_costs[n, m][p_n, p_m].

    A beam search, which gives the cost and the places; the cost is infinite if it finds none.

    Args:
        node_costs: (nodes, places), infinite where a node cannot go.
        link_costs: (places, places) for each pair of nodes that must be neighbours.
    """
    nodes, places = node_costs.shape
    links: list[dict[int, np.ndarray]] = [{} for _ in range(nodes)]
    for (first, second), costs in link_costs.items():
        links[first][second] = links[first].get(second, 0) + costs.T
        links[second][first] = links[second].get(first, 0) + costs

    chosen, totals = np.zeros((1, nodes), np.int64), np.zeros(1)
    done: list[int] = []
    for node in _search_order(np.isfinite(node_costs).sum(axis=1), links):
        costs = totals[:, None] + node_costs[node]
        for other in links[node].keys() & done:
            costs += links[node][other][chosen[:, other]]
        np.put_along_axis(costs, chosen[:, done], np.inf, axis=1)
        costs = costs.ravel()
        possible = np.flatnonzero(np.isfinite(costs))
        if not len(possible):
            return np.inf, chosen[0]
        kept = possible[np.argsort(costs[possible], kind="stable")[:_BEAM]]
        chosen, totals = chosen[kept // places], costs[kept]
        chosen[:, node] = kept % places
        done.append(node)
    return float(totals[0]), chosen[0]


def _search_order(choices: np.ndarray, links: list[dict[int, np.ndarray]]) -> list[int]:
    """Nodes with the least freedom first: those linked to earlier ones, or with few places."""
    order: list[int] = []
    anchors = np.zeros(len(links), int)
    left = set(range(len(links)))
    while left:
        node = min(left, key=lambda n: (-anchors[n], choices[n], -len(links[n]), n))
        left.remove(node)
        order.append(node)
        anchors[list(links[node])] += 1
    return order
