"""The curvature in the optimiser's coordinates, in a shape that solves fast with many partitions.

A partition's own values are tied only to each other and to what all share, so they are eliminated
partition by partition. Branches that the information leaves out count as independent, but for their
common scale.
"""

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.fitting.coordinates import Coordinates

_NOWHERE = -1  # the place of what has no coordinate, such as a value that is held
_RIDGE = 0.02
_LEAST_ON_A_BRANCH = 0.4  # a branch with no changes has curvature, but no spread of gradients


class Curvature:
    """The curvature from the matrices of ``partition_information``. Call it for a Newton step."""

    def __init__(self, coordinates: Coordinates, position: Floats, matrices: list[Floats]) -> None:
        size = len(position)
        jacobian = np.append(coordinates.jacobian(position), 1.0)
        place_of = {column: place for place, column in enumerate(coordinates.columns.tolist())}
        n_values = len(place_of)
        columns = coordinates.template.unknown_columns
        by_branch = len(matrices[0]) > len(columns[0]) + 1

        # A matrix has rows for its partition's values, the tree's scale and perhaps the branches.
        length_places = np.full(len(coordinates.free), _NOWHERE)
        scale_place = _NOWHERE
        self._along_scale = np.zeros(size)  # how the free lengths move with their common factor
        if coordinates.mode == "free" and by_branch:
            length_places[coordinates.free] = np.arange(n_values, size)
        elif coordinates.mode == "free":
            scale_place = size
            self._along_scale[n_values:] = coordinates.along_scale(position)
        elif size > n_values:
            scale_place = n_values
        rows = []
        for partition_columns, matrix in zip(columns, matrices, strict=True):
            value_places = [place_of.get(column, _NOWHERE) for column in partition_columns.values()]
            rows.append(np.array([*value_places, scale_place, *length_places])[: len(matrix)])

        # A value is local if just one of several partitions uses it.
        uses = np.bincount(np.concatenate(rows) + 1, minlength=size + 2)[1:]
        is_local = (uses == 1) & (np.arange(size + 1) < n_values) & (len(rows) > 1)
        self._shared = np.flatnonzero((uses > 0) & ~is_local)
        # Past the coordinates come the common factor, and a position for padding.
        width = max(np.count_nonzero(is_local[places[places >= 0]]) for places in rows)
        self._local = np.full((len(rows), width), size + 1)
        self._blocks = np.zeros((len(rows), width, width))
        self._borders = np.zeros((len(rows), width, len(self._shared)))
        self._centre = np.zeros((len(self._shared), len(self._shared)))
        scale_slopes = np.zeros(size + 2)
        scale_slopes[:n_values] = coordinates.scale_gradient(position)
        for partition, (places, matrix) in enumerate(zip(rows, matrices, strict=True)):
            if scale_slopes.any():
                change = np.eye(len(matrix))
                change[:, len(columns[partition])] += scale_slopes[places]
                matrix = change @ matrix @ change.T
            matrix = matrix * np.outer(jacobian[places], jacobian[places])
            local = np.flatnonzero((places >= 0) & is_local[places])
            shared = np.flatnonzero((places >= 0) & ~is_local[places])
            in_centre = np.searchsorted(self._shared, places[shared])
            self._local[partition, : len(local)] = places[local]
            self._blocks[partition, : len(local), : len(local)] = matrix[np.ix_(local, local)]
            self._borders[partition][: len(local), in_centre] = matrix[np.ix_(local, shared)]
            self._centre[np.ix_(in_centre, in_centre)] += matrix[np.ix_(shared, shared)]
        self._added = np.append(coordinates.damping(), [1.0, 1.0])
        if by_branch and coordinates.mode == "free":
            on_branches = self._centre.diagonal()[n_values - size :]
            self._added[n_values:size] = _RIDGE + np.maximum(_LEAST_ON_A_BRANCH - on_branches, 0)
        self._free: Bools | None = None

    def _factorise(self, free: Bools) -> None:
        """Invert the partitions' blocks and their Schur complement, for ``free`` coordinates."""
        local, shared = free[self._local], free[self._shared]
        blocks = self._blocks * local[:, :, None] * local[:, None]
        blocks += self._added[self._local][:, :, None] * np.eye(local.shape[1])
        borders = self._borders * local[:, :, None] * shared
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
        step = gradient / self._added
        local_gradient = gradient[self._local]
        shared_step = self._inverse @ (
            gradient[self._shared] - np.tensordot(local_gradient, self._couplings, 2)
        )
        step[self._shared] = shared_step
        uncoupled_step = (self._inverses @ local_gradient[..., None])[..., 0]
        step[self._local] = uncoupled_step - self._couplings @ shared_step
        scale_step = step[-2]  # the last is the padding
        return np.asarray(step[:-2] + scale_step * along)
