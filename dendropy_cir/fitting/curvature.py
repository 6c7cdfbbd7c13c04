"""The curvature in the optimiser's coordinates, in a shape that solves fast with many partitions.

A partition's own values are tied only to each other and to what all share, so they are eliminated
partition by partition. Branches that the information leaves out count as independent, but for their
common scale.
"""

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.fitting.coordinates import Coordinates

_RIDGE = 0.02
_LEAST_ON_A_BRANCH = 0.4  # a branch with no changes has curvature, but no spread of gradients


class Curvature:
    """The curvature from the matrices of ``partition_information``. Call it for a Newton step."""

    def __init__(self, coordinates: Coordinates, position: Floats, matrices: list[Floats]) -> None:
        size, jacobian = len(position), np.append(coordinates.jacobian(position), 1.0)
        index = {column: at for at, column in enumerate(coordinates.columns.tolist())}
        columns = coordinates.template.unknown_columns
        by_branch = len(matrices[0]) > len(columns[0]) + 1
        count, nowhere = len(index), -1
        lengths = np.full(len(coordinates.free), nowhere)
        self._along_scale = np.zeros(size)  # how the free lengths move with their common factor
        scale = nowhere
        if coordinates.mode == "free" and by_branch:
            lengths[coordinates.free] = np.arange(count, size)
        elif coordinates.mode == "free":
            scale, self._along_scale[count:] = size, coordinates.along_scale(position)
        elif size > count:
            scale = count
        rows = [
            np.array([*(index.get(n, nowhere) for n in own.values()), scale, *lengths])[
                : len(matrix)
            ]
            for own, matrix in zip(columns, matrices, strict=True)
        ]
        uses = np.bincount(np.concatenate(rows) + 1, minlength=size + 2)[1:]
        is_own = (uses == 1) & (np.arange(size + 1) < count) & (len(rows) > 1)
        self._shared = np.flatnonzero((uses > 0) & ~is_own)
        # Past the coordinates come the common factor, and a position for padding.
        width = max(np.count_nonzero(is_own[own[own >= 0]]) for own in rows)
        self._own = np.full((len(rows), width), size + 1)
        self._blocks = np.zeros((len(rows), width, width))
        self._borders = np.zeros((len(rows), width, len(self._shared)))
        self._centre = np.zeros((len(self._shared), len(self._shared)))
        scale_slopes = np.zeros(size + 2)
        scale_slopes[:count] = coordinates.scale_gradient(position)
        for partition, (places, matrix) in enumerate(zip(rows, matrices, strict=True)):
            if scale_slopes.any():
                change = np.eye(len(matrix))
                change[:, len(columns[partition])] += scale_slopes[places]
                matrix = change @ matrix @ change.T
            matrix = matrix * np.outer(jacobian[places], jacobian[places])
            own, rest = (np.flatnonzero((places >= 0) & (is_own[places] == it)) for it in (1, 0))
            at = np.searchsorted(self._shared, places[rest])
            self._own[partition, : len(own)] = places[own]
            self._blocks[partition, : len(own), : len(own)] = matrix[np.ix_(own, own)]
            self._borders[partition][: len(own), at] = matrix[np.ix_(own, rest)]
            self._centre[np.ix_(at, at)] += matrix[np.ix_(rest, rest)]
        self._added = np.append(coordinates.damping(), [1.0, 1.0])
        if by_branch and coordinates.mode == "free":
            found = self._centre.diagonal()[count - size :]
            self._added[count:size] = _RIDGE + np.maximum(_LEAST_ON_A_BRANCH - found, 0)
        self._free: Bools | None = None

    def _factorise(self, free: Bools) -> None:
        """Invert the partitions' blocks and their Schur complement, for ``free`` coordinates."""
        own, shared = free[self._own], free[self._shared]
        blocks = self._blocks * own[:, :, None] * own[:, None]
        blocks += self._added[self._own][:, :, None] * np.eye(own.shape[1])
        borders = self._borders * own[:, :, None] * shared
        self._inverses = np.linalg.inv(blocks)
        self._couplings = self._inverses @ borders
        centre = self._centre * np.outer(shared, shared) + np.diag(self._added[self._shared])
        self._inverse = np.linalg.inv(
            centre - np.tensordot(borders, self._couplings, ([0, 1], [0, 1]))
        )
        self._free = free

    def __call__(self, gradient: Floats, free: Bools) -> Floats:
        along = self._along_scale * free
        free = np.append(free, [along.any(), False])
        if self._free is None or (free != self._free).any():
            self._factorise(free)
        gradient = np.append(gradient, [gradient @ along, 0]) * free
        step, own = gradient / self._added, gradient[self._own]
        shared = self._inverse @ (gradient[self._shared] - np.tensordot(own, self._couplings, 2))
        step[self._shared] = shared
        step[self._own] = (self._inverses @ own[..., None])[..., 0] - self._couplings @ shared
        return np.asarray(step[:-2] + step[-2] * along)
