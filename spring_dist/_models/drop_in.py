"""The rest of scikit-learn's names. `NMF` and `SparsePCA` take mini-batches by themselves."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._docstrings import documented
from .._fitting.factorize import given_start
from .._io.opening import as_source
from .._solver.settings import check_choice, check_count, check_number
from .._types import public
from .nmf import NMF
from .spca import SparsePCA


@public
@dataclass(eq=False, repr=False)
class MiniBatchNMF(NMF):
    """`NMF`, which samples by itself, under scikit-learn's other name for it.

    Parameters
    ----------
    max_no_improvement, forget_factor, fresh_restarts, fresh_restarts_max_iter, transform_max_iter
        They tune scikit-learn's algorithm, and have no effect here.
    """

    _: KW_ONLY
    max_no_improvement: int | None = 10
    forget_factor: float = 0.7
    fresh_restarts: bool = False
    fresh_restarts_max_iter: int = 30
    transform_max_iter: int | None = None

    def _check(self) -> None:
        super()._check()
        check_number("forget_factor", self.forget_factor, below=np.nextafter(1, 2))
        check_choice("fresh_restarts", self.fresh_restarts, [True, False])
        check_count("fresh_restarts_max_iter", self.fresh_restarts_max_iter)
        for name in ("max_no_improvement", "transform_max_iter"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))


@public
@dataclass(eq=False, repr=False)
class MiniBatchSparsePCA(SparsePCA):
    """`SparsePCA`, which samples by itself, under scikit-learn's other name for it.

    Parameters
    ----------
    shuffle, max_no_improvement
        They tune scikit-learn's algorithm, and have no effect here.
    """

    _: KW_ONLY
    shuffle: bool = True
    max_no_improvement: int | None = 10

    def _check(self) -> None:
        super()._check()
        check_choice("shuffle", self.shuffle, [True, False])
        if self.max_no_improvement is not None:
            check_count("max_no_improvement", self.max_no_improvement, least=0)


@documented
def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: int | str | None = "auto",
    *,
    update_H: bool = True,
    **keywords: Any,
) -> tuple[Any, Any, int]:
    """Fit `NMF(n_components, **keywords)`, in the form of scikit-learn's function.

    Parameters
    ----------
    $X
    W, H : array, optional
        The start for `init="custom"`.
    n_components : int, "auto" or None, default "auto"
        The rank.
    update_H : bool, default True
        If it is false, H stays as it is given, and only the codes are solved.
    **keywords
        Those of `NMF`.

    Returns
    -------
    W, H : array
        The codes and the components.
    n_iter : int
        The number of epochs.
    """
    check_choice("update_H", update_H, [True, False])
    model, source = NMF(n_components, **keywords), as_source(X)
    if update_H:
        return model.fit_transform(source, W=W, H=H), model.components_, model.n_iter_
    if H is None:
        raise ValueError("update_H=False needs the components H")
    if W is not None:
        message = "When update_H=False, the provided initial W is not used."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    model._check_all()
    given_start(None, H, n_components, source)
    model.components_ = H
    return model.transform(source), H, 1
