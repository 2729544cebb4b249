"""What the Classifier-Lasso needs from a loss, and the algebra that the losses share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mcsim.models.panel.kernels_units import eigen
from mcsim.models.panel.stacked import Stacked, group_sums


class Quadratics(NamedTuple):
    """(b - minimum)' H (b - minimum) / 2 for each unit, with H as eigenvalues and rows of eigenvectors."""

    curvatures: np.ndarray
    axes: np.ndarray
    minima: np.ndarray

    @classmethod
    def around(cls, point: np.ndarray | float, gradients: np.ndarray, hessians: np.ndarray) -> "Quadratics":
        curvatures, axes = eigen(hessians)
        along = np.einsum("ijm,im->ij", axes, gradients) / curvatures
        return cls(curvatures, axes, point - np.einsum("ijm,ij->im", axes, along))


class Loss(ABC):
    """A sum of convex losses, one for each unit, scaled so that the penalty adds lambda * gamma_i * |b_i - a|."""

    method: str
    panel: Stacked

    @property
    @abstractmethod
    def variation(self) -> float:
        """Of the outcome without its fixed effects: the var(y) that scales lambda."""

    @property
    @abstractmethod
    def unit_slopes(self) -> np.ndarray:
        """The minimiser of each unit's loss, or NaN where it is infinite."""

    @abstractmethod
    def step(self, weights: np.ndarray, centre: np.ndarray, slopes: np.ndarray) -> bool:
        """Solve the convex step in place, over the units with finite `unit_slopes`. Returns whether it succeeded."""

    @abstractmethod
    def refit(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Pooled slopes and their clustered standard errors, a row per group. NaN where they are not identified."""

    @abstractmethod
    def squared_residuals(self, slopes: np.ndarray) -> np.ndarray:
        """Each unit's sum of squared (deviance) residuals at its row of `slopes`."""

    @abstractmethod
    def on(self, panel: Stacked) -> "Loss":
        """The same loss on some of the rows of `self.panel`."""


def has_full_rank(cross: np.ndarray, left_squares: np.ndarray, right_squares: np.ndarray) -> np.ndarray:
    """Whether each of a stack of cross products has independent columns, whatever the units of the variables."""
    norms = np.sqrt(left_squares)[:, :, None] * np.sqrt(right_squares)[:, None, :]
    correlations = cross / np.where(norms > 0, norms, 1.0)
    return np.linalg.svd(correlations, compute_uv=False)[:, -1] > 1e-12


def is_definite(grams: np.ndarray) -> np.ndarray:
    """`has_full_rank` for X'X, where it is much quicker."""
    squares = grams.diagonal(axis1=1, axis2=2)
    norms = np.sqrt(np.where(squares > 0, squares, 1.0))
    return eigen(grams / (norms[:, :, None] * norms[:, None, :]))[0].min(axis=1) > 1e-12


def clustered_se(influence: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """From each unit's contribution to its group's error. The factor G / (G - 1) leaves NaN for a group of one."""
    sizes = np.bincount(labels, minlength=count)[:, None]
    return np.sqrt(group_sums(influence**2, labels, count) * sizes / np.where(sizes > 1, sizes - 1, np.nan))
