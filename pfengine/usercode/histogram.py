"""An importance distribution that is fitted to a set of draws and has a known density."""

import numpy as np
from scipy.linalg import solve_triangular

from pfengine.arrays import Floats
from pfengine.usercode.report import Untestable

BINS = 40  # along each axis
_TAIL = 0.005  # the share of draws that is left outside at each end of an axis


class Histogram:
    """A histogram with equal-count bins along each whitened axis, and independent axes.

    A discrete component is replaced by its rank plus a uniform number. Values that a continuous
    component takes repeatedly are atoms (point masses), which the histogram leaves out.
    """

    def __init__(self, pilot: Floats) -> None:
        self.levels: dict[int, Floats] = {}
        self.atoms: dict[int, Floats] = {}
        for k, row in enumerate(pilot):
            values, counts = np.unique(row, return_counts=True)
            if (values == values.round()).all() or (counts == 1).sum() < len(row) / 50:
                self.levels[k] = values
            else:
                self.atoms[k] = values[counts > 2]
        self.low, self.high = pilot.min(axis=1)[:, None], pilot.max(axis=1)[:, None]
        self.continuous = list(self.atoms)
        covered = pilot[:, self._covered(pilot)]
        if covered.shape[1] < len(pilot[0]) / 20:
            raise Untestable("nearly all of its draws lie on point masses")
        self.root, self.centre = np.eye(len(pilot)), np.zeros((len(pilot), 1))
        if self.continuous:
            self._whiten(covered[self.continuous])
        self.edges = np.quantile(
            self.coordinates(covered, np.random.default_rng(0)),
            np.linspace(_TAIL, 1 - _TAIL, BINS + 1),
            axis=1,
        ).T

    def _whiten(self, values: Floats) -> None:
        """Store the mean and the covariance's Cholesky factor of `values`, ignoring their tails.

        `values` holds draws of the continuous components. Raise Untestable if there are too many
        components, or the covariance is singular.
        """
        low, high = np.quantile(values, [0.02, 0.98], axis=1)[:, :, None]
        core = values[:, ((values >= low) & (values <= high)).mean(axis=0) == 1]
        if core.shape[1] < 20 * len(core):
            raise Untestable("it has too many components")
        if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(core)))[0] < 1e-10:
            raise Untestable("its draws lie in a subspace, where they have no density")
        self.root[np.ix_(self.continuous, self.continuous)] = np.linalg.cholesky(
            np.atleast_2d(np.cov(core))
        )
        self.centre[self.continuous, 0] = core.mean(axis=1)

    def _covered(self, points: Floats) -> np.ndarray:
        """Return a mask of the points that the histogram can represent.

        Such a point lies within the range of the draws that the histogram was fitted to. Its
        discrete components take values seen in them, and its continuous ones lie on no point mass.
        """
        covered = ((points >= self.low) & (points <= self.high)).all(axis=0)
        for k, values in self.levels.items():
            covered &= np.isin(points[k], values)
        for k, values in self.atoms.items():
            covered &= ~np.isin(points[k], values)
        return covered

    def coordinates(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Return the points in the histogram's coordinates; NaN if out of range or on a point mass.

        Continuous components are whitened. A discrete one becomes its value's rank plus a uniform
        number from `rng`.
        """
        coordinates = solve_triangular(
            self.root, points - self.centre, lower=True, check_finite=False
        )
        for k, values in self.levels.items():
            coordinates[k] = values.searchsorted(points[k]) + rng.random(points.shape[1])
        return np.where(self._covered(points), coordinates, np.nan)

    def bins(self, coordinates: Floats) -> np.ndarray:
        """Return each point's bin along each axis; all -1 for a point outside the histogram."""
        bins = np.array(
            [e.searchsorted(c) - 1 for e, c in zip(self.edges, coordinates, strict=True)]
        )
        return np.where(((bins >= 0) & (bins < BINS)).all(axis=0), bins, -1)

    def log_density(self, bins: np.ndarray) -> Floats:
        """Return the histogram's log-density in the given bins."""
        widths = np.take_along_axis(np.diff(self.edges), bins, axis=1)
        return -np.log(BINS * widths).sum(axis=0) - np.log(np.diag(self.root)).sum()

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, np.ndarray]:
        """Draw n points from the histogram, and return them with their bin along each axis.

        Points outside the range of the fitted draws, or on a point mass, are dropped, so fewer than
        n may be returned.
        """
        bins = rng.integers(BINS, size=(len(self.edges), n))
        left, right = (np.take_along_axis(self.edges, bins + side, axis=1) for side in (0, 1))
        coordinates = rng.uniform(left, right)
        points = self.root @ coordinates + self.centre
        for k, values in self.levels.items():
            points[k] = values[coordinates[k].astype(int)]
        covered = self._covered(points)
        return points[:, covered], bins[:, covered]
