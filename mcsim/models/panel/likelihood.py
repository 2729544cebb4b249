"""Logit and Poisson profile likelihoods, minimised by successive quadratic approximations."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mcsim.models.panel.kernels_likelihood import expand
from mcsim.models.panel.kernels_step import solve_step
from mcsim.models.panel.kernels_units import demean
from mcsim.models.panel.loss import Loss, Quadratics, clustered_se, is_definite
from mcsim.models.panel.stacked import Stacked, group_sums

MAX_APPROXIMATIONS = 100
MAX_HALVINGS = 60
RIDGE = 1e-14  # keeps an approximation's minimum finite where the likelihood is flat; it does not move the solution


class ProfileLikelihood(Loss):
    def __init__(self, panel: Stacked, family: str) -> None:
        self.family, self.method = family, f"{family} profile likelihood"
        self.panel = panel = replace(panel, x=demean(panel.x, panel.starts))
        self._everyone = np.arange(len(panel.units))
        # The sum of a unit's outcomes sets the size of its loss and curvature, and so of their rounding errors.
        self._totals = panel.cross(panel.y, np.ones_like(panel.y))[:, 0, 0]
        informative = (self._totals > 0) & ((self._totals < panel.lengths) | (family != "logit"))
        means = informative * self._totals / np.maximum(panel.lengths, 1)
        self._grams = panel.cross(panel.x, panel.x) * means[:, None, None]
        self._ridges = RIDGE * self._grams * np.eye(panel.x.shape[1])

    def on(self, panel: Stacked) -> Loss:
        return ProfileLikelihood(panel, self.family)

    @cached_property
    def variation(self) -> float:
        if self.family == "logit":
            return float(demean(self.panel.y, self.panel.starts).var(ddof=1))
        # The variance of counts grows with their square and the loss does not, so it would swamp large counts.
        no_slopes = np.zeros(self._grams.shape[:2])
        return float(self._expand(self._everyone, no_slopes)[0].sum() / len(self.panel.y))

    @cached_property
    def unit_slopes(self) -> np.ndarray:
        return self._maximise(self._everyone, len(self._everyone))

    @cached_property
    def _finite(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.unit_slopes[:, 0]))

    def step(self, weights: np.ndarray, centre: np.ndarray, slopes: np.ndarray) -> bool:
        penalised = weights > 0
        slopes[~penalised] = self.unit_slopes[self._finite[~penalised]]
        moving = slopes[penalised]
        solved = self._descend(self._finite[penalised], weights[penalised] * self.panel.mean_length, centre, moving)
        slopes[penalised] = moving
        return solved

    def refit(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        slopes = self._maximise(labels, count)
        found = ~np.isnan(slopes[:, 0])
        _, gradients, hessians = self._expand(self._everyone, np.nan_to_num(slopes)[labels])
        inverses = np.full((count, *hessians.shape[1:]), np.nan)
        inverses[found] = np.linalg.inv(group_sums(hessians, labels, count)[found])
        return slopes, clustered_se(np.einsum("ijm,im->ij", inverses[labels], gradients), labels, count)

    def squared_residuals(self, slopes: np.ndarray) -> np.ndarray:
        return 2 * self._expand(self._everyone, slopes)[0]

    def _expand(self, units: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        panel = self.panel
        losses, gradients, hessians = expand(
            panel.y[:, 0], panel.x, panel.starts, units, slopes, self.family == "logit"
        )
        return losses, gradients, hessians + self._ridges[units]

    def _descend(self, units: np.ndarray, weights: np.ndarray, centre: np.ndarray, slopes: np.ndarray) -> bool:
        """Proximal Newton, in place: solve the step for the quadratic approximation, and backtrack if that is worse."""

        def penalty(gaps: np.ndarray) -> float:
            return weights @ np.sqrt(np.einsum("ij,ij->i", gaps, gaps))

        tolerance = 1e-10 * self._totals[units].sum()
        losses, gradients, hessians = self._expand(units, slopes)
        for _ in range(MAX_APPROXIMATIONS):
            new_centre, new_slopes = centre.copy(), np.empty_like(slopes)
            solved = solve_step(*Quadratics.around(slopes, gradients, hessians), weights, new_centre, new_slopes)
            old_penalty = penalty(slopes - centre)
            expected = old_penalty - penalty(new_slopes - new_centre) + np.sum(gradients * (slopes - new_slopes))
            if expected <= tolerance:
                centre[:], slopes[:] = new_centre, new_slopes
                return solved
            value = losses.sum() + old_penalty
            for _ in range(MAX_HALVINGS):
                losses, gradients, hessians = self._expand(units, new_slopes)
                if losses.sum() + penalty(new_slopes - new_centre) <= value - 0.01 * expected:
                    break
                new_centre, new_slopes, expected = (centre + new_centre) / 2, (slopes + new_slopes) / 2, expected / 2
            else:
                return False
            centre[:], slopes[:] = new_centre, new_slopes
        return False

    def _maximise(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Each group's maximum likelihood slopes by Newton's method, or NaN where there is no finite maximum."""
        grams, totals = group_sums(self._grams, labels, count), group_sums(self._totals, labels, count)
        result = np.full(grams.shape[:2], np.nan)
        slopes = np.zeros_like(result)

        def expanded(groups: np.ndarray) -> list[np.ndarray]:
            units = np.flatnonzero(np.isin(labels, groups))
            parts = self._expand(units, slopes[labels[units]])
            return [group_sums(part, labels[units], count)[groups] for part in parts]

        active = np.flatnonzero(is_definite(grams))
        for _ in range(MAX_APPROXIMATIONS):
            losses, gradients, hessians = expanded(active)
            steps = Quadratics.around(0.0, gradients, hessians).minima
            expected = -np.sum(gradients * steps, axis=1)
            slopes[active] += steps
            done = expected <= 1e-12 * totals[active]
            # On the way to infinity the gain vanishes, but each step still moves the index by about 1.
            finite = np.einsum("ij,ijm,im->i", steps, grams[active], steps) < 1e-4 * totals[active]
            result[active[done & finite]] = slopes[active[done & finite]]
            active, losses, steps, expected = (array[~done] for array in (active, losses, steps, expected))
            if not active.size:
                break
            worse = np.arange(len(active))
            for halvings in range(MAX_HALVINGS):
                share = 0.5**halvings
                worse = worse[~(expanded(active[worse])[0] <= losses[worse] - 0.01 * share * expected[worse])]
                if not worse.size:
                    break
                slopes[active[worse]] -= share / 2 * steps[worse]
        return result
