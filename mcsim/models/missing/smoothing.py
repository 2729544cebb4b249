"""Nadaraya-Watson means with a Gaussian kernel, without a matrix of all targets by all sources.

Points have a row per dimension and are measured in bandwidths. The values to be averaged have a row per source,
which sums to one, and a multiple of LANES columns.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcsim.models.missing import kernels_lattice as lattice
from mcsim.models.missing.kernels_algebra import normalise_rows
from mcsim.models.missing.kernels_pairs import attribute_pairs, find_pairs, sum_pairs
from mcsim.models.missing.lanes import LANES, padded, table

_NEGLECTED = 1e-7  # the most that all skipped sources together can weigh, beside the nearest one
_PAIRS_AT_ONCE = 2_000_000

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


class PairSmoother:
    """Visits the pairs within reach, a batch of targets at a time."""

    def __init__(self, sources: np.ndarray, log_mass: np.ndarray, targets: np.ndarray, values: np.ndarray) -> None:
        count = sources.shape[1]
        self._source_order, self._target_order = _neighbours_together(sources), _neighbours_together(targets)
        filled = np.append(self._source_order, np.full(padded(count) - count, self._source_order[-1]))
        self._sources = sources.take(filled, axis=1) * math.sqrt(0.5)
        self._targets = targets.T.take(self._target_order, axis=0) * math.sqrt(0.5)
        self._values = values.take(self._source_order, axis=0, out=table(*values.shape), mode="clip")
        self._handicap = log_mass.max() - log_mass[filled]
        self._handicap[count:] = np.inf
        self._only_batch: Pairs | None = None

        sums, self.log_totals = np.empty((len(self._targets), values.shape[1])), np.empty(len(self._targets))
        for rows, pairs, least in self._batches():
            sums[rows], self.log_totals[rows] = sum_pairs(*pairs, self._values), log_mass.max() - least
            if len(rows) == len(sums):
                self._only_batch = pairs
        self.means, self._totals = sums, normalise_rows(sums)
        self.log_totals += np.log(self._totals)

    def attribute(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """For each source j, the sum over targets i of factors[:, i] * (j's share of i) * (values[j] @ scores[i])."""
        ordered, factors = np.zeros((len(factors), len(self._values))), factors / self._totals
        kept = self._only_batch
        for rows, pairs, *_ in [(self._target_order, kept)] if kept else self._batches():
            attribute_pairs(*pairs, self._values, scores.take(rows, axis=0), factors.take(rows, axis=1), ordered)
        result = np.empty_like(ordered)
        result[:, self._source_order] = ordered
        return result

    def _batches(self) -> Iterator[tuple[np.ndarray, Pairs, np.ndarray]]:
        count, reach = self._sources.shape[1], math.log(len(self._values) / _NEGLECTED)
        edges = np.arange(0, count, LANES)
        low, high = (extreme.reduceat(self._sources, edges, axis=1) for extreme in (np.minimum, np.maximum))
        room = min(count * len(self._targets), max(_PAIRS_AT_ONCE, count))
        members, weights = np.empty(room, np.uint32), np.empty(room)
        done = 0
        while done < len(self._targets):
            left = self._targets[done:]
            starts, least = find_pairs(left, self._sources, self._handicap, low, high, reach, members, weights)
            yield self._target_order[done : done + len(least)], (starts, members, weights), least
            done += len(least)


class LatticeSmoother:
    """One dimension, in linear time. The lattice's error is absolute, so targets with little weight go by pairs."""

    def __init__(self, sources: np.ndarray, log_mass: np.ndarray, targets: np.ndarray, values: np.ndarray) -> None:
        origin = min(sources.min(), targets.min()) - lattice.MARGIN * lattice.SPACING
        first, lead, ratio = lattice.place((sources[0] - origin) / lattice.SPACING)
        self._sources = first, lead * np.exp(log_mass - log_mass.max()), ratio
        self._targets = lattice.place((targets[0] - origin) / lattice.SPACING)
        self._shape = (max(first.max(), self._targets[0].max()) + 2 * lattice.MARGIN, values.shape[1])
        self._values = values

        self.means = lattice.collect(*self._targets, self._spread(*self._sources, values))
        self._totals = normalise_rows(self.means)
        self._far = np.flatnonzero(self._totals < 1e-8 * len(values))
        self._totals[self._far] = np.inf
        self.log_totals = np.log(self._totals) + log_mass.max()
        if self._far.size:
            self._by_pairs = PairSmoother(sources, log_mass, targets[:, self._far], values)
            self.means[self._far], self.log_totals[self._far] = self._by_pairs.means, self._by_pairs.log_totals

    def attribute(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """As `PairSmoother.attribute`."""
        first, lead, ratio = self._targets
        result = np.empty((len(factors), len(self._values)))
        for row, factor in enumerate(factors):
            nodes = self._spread(first, lead * factor / self._totals, ratio, scores)
            result[row] = lattice.collect_against(*self._sources, nodes, self._values)
        if self._far.size:
            result += self._by_pairs.attribute(scores[self._far], factors[:, self._far])
        return result

    def _spread(self, first: np.ndarray, lead: np.ndarray, ratio: np.ndarray, values: np.ndarray) -> np.ndarray:
        nodes = table(*self._shape)
        lattice.spread(first, lead, ratio, values, nodes)
        return nodes


Smoother = PairSmoother | LatticeSmoother


def smooth(
    sources: np.ndarray, targets: np.ndarray, values: np.ndarray, log_mass: np.ndarray | None = None
) -> Smoother:
    """Average `values` at each target, weighing each source by its mass times the kernel.

    The result has the `means`, and the `log_totals` of the weights.
    """
    log_mass = np.zeros(len(values)) if log_mass is None else log_mass
    if len(sources) == 1:
        span = max(sources.max(), targets.max()) - min(sources.min(), targets.min())
        if span / lattice.SPACING <= 4096 + sources.size + targets.size:  # an outlier would make the lattice huge
            return LatticeSmoother(sources, log_mass, targets, values)
    return PairSmoother(sources, log_mass, targets, values)


def _neighbours_together(points: np.ndarray) -> np.ndarray:
    """An order in which each run of LANES points is compact: slabs along one axis, each cut along the next."""
    dimensions, count = points.shape
    order = position = np.arange(count)
    slab, within_slab = padded(count) // LANES, points / (3 * np.abs(points).max() + 1)
    for axis in range(dimensions):
        order = order.take(np.argsort(position // (slab * LANES) + within_slab[axis].take(order)))
        slab = math.ceil(slab ** (1 - 1 / (dimensions - axis)))
    return order
