"""Nadaraya-Watson means with a Gaussian kernel, without a matrix of all targets by all sources.

Points have a row per dimension and are measured in bandwidths. The values to be averaged have a row per source,
which sums to one, and a multiple of LANES columns.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcsim.models.missing import kernels_lattice as lattice
from mcsim.models.missing.kernels_pairs import attribute_pairs, find_pairs, sum_pairs
from mcsim.models.missing.lanes import LANES, padded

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
        self._values = values.take(self._source_order, axis=0)
        self._handicap = log_mass.max() - log_mass[filled]
        self._handicap[count:] = np.inf
        self._only_batch: Pairs | None = None

        sums, self.log_totals = np.empty((len(self._targets), values.shape[1])), np.empty(len(self._targets))
        for rows, pairs, least in self._batches():
            sums[rows], self.log_totals[rows] = sum_pairs(*pairs, self._values), log_mass.max() - least
            if len(rows) == len(sums):
                self._only_batch = pairs
        self._totals = sums @ np.ones(values.shape[1])
        self.log_totals += np.log(self._totals)
        sums /= self._totals[:, None]
        self.means = sums

    def attribute(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """For each source j, the sum over targets i of factors[:, i] * (j's share of i) * (values[j] @ scores[i])."""
        ordered = np.zeros((len(self._values), len(factors)))
        factors = (factors / self._totals).T
        kept = self._only_batch
        for rows, pairs, *_ in [(self._target_order, kept)] if kept else self._batches():
            attribute_pairs(*pairs, self._values, scores.take(rows, axis=0), factors.take(rows, axis=0), ordered)
        result = np.empty(ordered.shape[::-1])
        result[:, self._source_order] = ordered.T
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

        self.means = self._transfer(self._sources, values, self._targets)
        self._totals = self.means @ np.ones(values.shape[1])
        self._far = np.flatnonzero(self._totals < 1e-8 * len(values))
        self._totals[self._far] = np.inf
        self.means /= self._totals[:, None]
        self.log_totals = np.log(self._totals) + log_mass.max()
        if self._far.size:
            self._by_pairs = PairSmoother(sources, log_mass, targets[:, self._far], values)
            self.means[self._far], self.log_totals[self._far] = self._by_pairs.means, self._by_pairs.log_totals

    def attribute(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """As `PairSmoother.attribute`."""
        first, lead, ratio = self._targets
        result = np.empty((len(factors), len(self._values)))
        for row, factor in zip(result, factors, strict=True):
            sums = self._transfer((first, lead * factor / self._totals, ratio), scores, self._sources)
            np.einsum("jq,jq->j", sums, self._values, out=row)
        if self._far.size:
            result += self._by_pairs.attribute(scores[self._far], factors[:, self._far])
        return result

    def _transfer(self, start: tuple[np.ndarray, ...], values: np.ndarray, end: tuple[np.ndarray, ...]) -> np.ndarray:
        nodes = np.zeros(self._shape)
        lattice.spread(*start, values, nodes)
        return lattice.collect(*end, nodes)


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
    order, slab = np.arange(count), padded(count) // LANES
    for axis, coordinate in enumerate(points):
        within = (coordinate - coordinate.min()) / (2 * np.ptp(coordinate) + 1)
        order = order[np.argsort(np.arange(count) // (slab * LANES) + within[order])]
        slab = math.ceil(slab ** (1 - 1 / (dimensions - axis)))
    return order
