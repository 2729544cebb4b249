"""Replacing many values of x by a few nodes, from which Φ(a·x + t) at those values can be interpolated."""

import math
from dataclasses import dataclass

import numpy as np

from mcsim.models._shared.compiled import kernel
from mcsim.models.missing.lanes import padded

_PANEL = 24.0  # the most that a·x may change within one panel
_GAP = 3.0  # to span a larger jump in a·x takes more nodes than to start a new panel


@dataclass(frozen=True)
class Panel:
    points: slice
    nodes: np.ndarray
    interpolates: bool  # otherwise the points are so few that they are the nodes


def choose_panels(points: np.ndarray, slope: float) -> list[Panel]:
    """Cover sorted, distinct points so that the error is under 1e-8 whenever |a| <= slope.

    One panel of Chebyshev nodes usually does. More panels let the gaps around outliers cost nothing.
    """
    panels, start = [], 0
    while start < len(points):
        stop = int(points.searchsorted(points[start] + _PANEL / slope, side="right"))
        if (gaps := np.flatnonzero(np.diff(points[start:stop]) > _GAP / slope)).size:
            stop = start + int(gaps[0]) + 1
        low, high = points[start], points[stop - 1]
        count = math.ceil(8 + 2.65 * slope * (high - low))  # a bound on the measured need, with a node to spare
        if count < stop - start:
            nodes = (low + high) / 2 + (high - low) / 2 * np.cos(np.arange(count) * (np.pi / (count - 1)))
            panels.append(Panel(slice(start, stop), nodes, True))
        else:
            panels.append(Panel(slice(start, stop), points[start:stop], False))
        start = stop
    return panels


def interpolation(points: np.ndarray, panels: list[Panel]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and a matrix from values at them to values at the points, padded with columns of zeros."""
    nodes = np.concatenate([panel.nodes for panel in panels])
    matrix, column = np.zeros((len(points), padded(len(nodes)))), 0
    for panel in panels:
        if panel.interpolates:
            _barycentric(points[panel.points], panel.nodes, matrix[panel.points], column)
        else:
            np.fill_diagonal(matrix[panel.points, column : column + len(panel.nodes)], 1.0)
        column += len(panel.nodes)
    return nodes, matrix


@kernel
def _barycentric(points: np.ndarray, nodes: np.ndarray, matrix: np.ndarray, column: int) -> None:
    width = nodes[0] - nodes[-1]
    for i in range(points.size):
        row, total = matrix[i][column : column + nodes.size], 0.0
        for node in range(nodes.size):
            gap = points[i] - nodes[node]
            weight = (1.0 - 2.0 * (node & 1)) * (0.5 if node == 0 or node == nodes.size - 1 else 1.0)
            row[node] = weight * width / (gap if gap != 0 else 1e-100 * width)
            total += row[node]
        for node in range(nodes.size):
            row[node] *= 1 / total
