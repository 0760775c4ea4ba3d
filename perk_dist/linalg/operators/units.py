"""The diagonal scaling between the user's units and balanced ones."""

from typing import NamedTuple

import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.cores.products import Operator
from perk_dist.linalg.operators.matrices import Hints, Matrix
from perk_dist.parallel.team import Team


class Units(NamedTuple):
    """The user's states are `states` times ours, and our equations are `equations` times the user's.

    Both are this rank's rows of a column, or None if the user's units are kept.
    """

    states: Array | None = None
    equations: Array | None = None

    def state(self, X: Array) -> Array:
        """Converts a state from the user's units."""
        return X if self.states is None else X / self.states

    def users_state(self, X: Array) -> Array:
        return X if self.states is None else X * self.states

    def equation(self, X: Array) -> Array:
        """Converts a right-hand side from the user's units."""
        return X if self.equations is None else X * self.equations

    def users_equation(self, X: Array) -> Array:
        return X if self.equations is None else X / self.equations

    def whole(self, team: Team) -> list[Operator | None]:
        """Returns both scalings as diagonal matrices on every process, for a whole mode. Collective."""
        return [None if d is None else sparse.diags(team.whole(d)[:, 0]) for d in self]

    def matrix(self, M: Matrix) -> Matrix:
        """Converts a matrix from the user's units. Collective."""
        if self.states is None or self.equations is None:
            return M
        if M.shell:
            return Matrix.from_function(
                M.cleanup, M.rows, lambda X: self.equation(M @ self.users_state(X)), real=not M.imag
            )
        rows = M.csr().tocoo()
        values = self.equations[rows.row, 0] * rows.data * M.rows.at_columns(self.states[:, 0], rows.col)
        block_size, vectors = M.hints
        scaled = Matrix(M.cleanup, M.rows, sparse.csr_matrix((values, (rows.row, rows.col)), rows.shape))
        return scaled.hinted(Hints(block_size, None if vectors is None else self.state(vectors)))
