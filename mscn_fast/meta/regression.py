"""Ridge regression of many signals on one set of columns, of which each signal may also choose its own few."""

import torch
from torch import Tensor

_SIGNALS_AT_ONCE = 32  # their factors then stay in cache
_LEAST_SHARED = 0.01  # of the ridge, so that a column of zeros has some


def _choose(gram: Tensor, correlations: Tensor, count: int) -> Tensor:
    """[B, count]: each signal's columns, taken one at a time for the error that they remove (Chen et al., 1989)."""
    signals, rows = len(correlations), torch.arange(len(correlations), device=gram.device)
    factor = gram.new_zeros(signals, count, len(gram))  # Cholesky's, for the chosen columns
    norms = gram.diagonal().repeat(signals, 1)  # squared, of what the chosen columns leave of each column
    floor, correlations, chosen = 1e-6 * gram.diagonal(), correlations.clone(), []
    for index in range(count):
        best = (correlations.square() / norms).masked_fill_(norms.isinf(), -1).argmax(1)
        scale = norms[rows, best].rsqrt()[:, None]
        earlier = factor[rows, :index, best][:, None] @ factor[:, :index]
        factor[:, index] = row = (gram[best] - earlier[:, 0]) * scale
        correlations.addcmul_(row, correlations[rows, best][:, None] * scale, value=-1)
        norms.addcmul_(row, row, value=-1).clamp_(min=floor)
        norms[rows, best] = torch.inf
        chosen.append(best)
    return torch.stack(chosen, 1)


class Regression:
    """On `columns` [n, K]. The ridge is a share of their mean squared norm, and bounds how far codes may cancel.

    With `each_own`, it is a share of each column's own, so that their scales do not matter. The `gram` matrix is given
    where the columns have more rows elsewhere.
    """

    def __init__(self, columns: Tensor, ridge: float, each_own: bool = False, gram: Tensor | None = None) -> None:
        self.columns, self._share, self._each_own = columns, ridge, each_own
        self.gram = (columns.T @ columns if gram is None else gram).double()
        self.ridge = self.spread(self.gram.diagonal()) + 1e-30
        self.gram.diagonal().add_(self.ridge)
        self._factor, failed = torch.linalg.cholesky_ex(self.gram)
        if failed:  # the product's rounding outweighed the ridge
            self.gram.diagonal().add_(1e-6 * self.gram.trace())
            self._factor = torch.linalg.cholesky_ex(self.gram)[0]

    def spread(self, values: Tensor) -> Tensor:
        """The ridge that squared norms [K] give. As the map is symmetric, it also takes a gradient back to them."""
        return self._share * (values.lerp(values.mean(), _LEAST_SHARED) if self._each_own else values.mean())

    def choose(self, correlations: Tensor, count: int) -> Tensor:
        """The `count` columns [B, count] that suit each target, from its products [B, K] with them."""
        gram = self.gram.to(correlations.dtype)
        return torch.cat([_choose(gram, part, count) for part in correlations.split(_SIGNALS_AT_ONCE)])

    def solver(self, chosen: Tensor | None = None) -> "Solver":
        if chosen is None:
            return Solver(self._factor, None)
        return Solver(torch.linalg.cholesky_ex(self.gram[chosen[:, :, None], chosen[:, None]])[0], chosen)

    def savings(self, codes: Tensor) -> Tensor:
        """[K]: the squared error that a signal would gain without each column, once the others have made up for it."""
        return codes.square().mean(0) / torch.cholesky_inverse(self._factor).diagonal().to(codes.dtype)


class Solver:
    """Multiplies rows [B, K] by the inverse Gram matrix: that of all columns, or of those that each signal chose."""

    def __init__(self, factor: Tensor, chosen: Tensor | None) -> None:
        self._factor, self._chosen = factor, chosen

    def __call__(self, rows: Tensor) -> Tensor:
        if self._chosen is None:
            return torch.cholesky_solve(rows.T.double(), self._factor).T.to(rows.dtype)
        solved = torch.cholesky_solve(rows.gather(1, self._chosen).double()[..., None], self._factor)
        return torch.zeros_like(rows).scatter(1, self._chosen, solved[..., 0].to(rows.dtype))
