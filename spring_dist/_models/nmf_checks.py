"""Which values of NMF's keywords go together."""

import math
from numbers import Real
from typing import Any

from .._fitting.placement import Placed
from .._losses.beta import NAMES
from .._solver.settings import check_choice, check_count, check_number, check_prox
from .._subproblems.penalties import separable
from ..prox import L1, ElasticNet, NonNegative, SquaredL2


def check_keywords(model: Any) -> None:
    check_choice("init", model.init, [None, "nndsvda", "nndsvd", "nndsvdar", "random", "custom"])
    check_choice("absent", model.absent, ["zero", "missing"])
    check_number("absent_weight", model.absent_weight)
    if model.absent_weight and model.absent == "missing":
        raise ValueError("absent='missing' leaves out the entries that absent_weight is for")
    check_number("alpha_W", model.alpha_W)
    if model.alpha_H != "same":
        check_number("alpha_H", model.alpha_H)
    if model.l1_ratio != 1:
        check_number("l1_ratio", model.l1_ratio, below=1)
    if model.max_nonzeros is not None:
        check_count("max_nonzeros", model.max_nonzeros)
    check_prox("code_prox", model.code_prox, must_be_rowwise=True)
    check_prox("component_prox", model.component_prox)
    if model.code_prox is not None and model.alpha_W:
        raise ValueError("give code_prox or alpha_W, not both")
    if model.component_prox is not None and (model._alpha_H or model.max_nonzeros):
        raise ValueError("give component_prox without max_nonzeros, and with alpha_H=0")
    check_choice("solver", model.solver, ["auto", "cd", "mu"])
    check_choice("shuffle", model.shuffle, [True, False])
    check_choice("warm_start", model.warm_start, [True, False])
    if model.shrinkage != "auto":
        check_number("shrinkage", model.shrinkage)
        if model.shrinkage and model._has_penalty:
            raise ValueError("give shrinkage or another penalty, not both")
    if not (isinstance(model.beta_loss, Real) and math.isfinite(model.beta_loss)):
        check_choice("beta_loss", model.beta_loss, NAMES)
    check_device(model)
    model._check_batch_keywords()
    if model._beta == 2:
        return
    if model.solver == "cd":
        raise ValueError(
            "Invalid beta_loss parameter: "
            f"solver 'cd' does not handle beta_loss = {model.beta_loss!r}"
        )
    proxes = filter(None, (model.code_prox, model.component_prox))
    if model.max_nonzeros or None in map(separable, proxes):
        raise ValueError(
            f"beta_loss={model.beta_loss!r} takes entrywise penalties only: "
            "no max_nonzeros, and of the proxes Box, L1, SquaredL2 and ElasticNet"
        )


def check_device(model: Any, weights: Any = None, batch: Any = None) -> None:
    if model._device() is None:
        return
    has_batches = batch is not None or model.batch_key is not None
    penalties = type(None), NonNegative, L1, SquaredL2, ElasticNet
    is_refused = {
        "beta_loss": NAMES.get(str(model.beta_loss), model.beta_loss) not in (1, 2),
        "max_nonzeros": model.max_nonzeros is not None,
        "code_prox": type(model.code_prox) not in penalties,
        "component_prox": type(model.component_prox) not in penalties,
        "absent": model.absent != "zero",
        "absent_weight": model.absent_weight != 0,
        "shrinkage": model.shrinkage not in ("auto", 0),
        "step": model.step not in ("auto", "metric"),
    }
    if refused := _named(model, is_refused, weights) or "batches" * has_batches:
        raise ValueError(
            f"device={model._device()!r} cannot take {refused}. It fits squared "
            "error and Kullback-Leibler, with l1 and l2 penalties. For the rest, use 'cpu'"
        )


def check_integrative(model: Any, placed: Placed) -> None:
    """For a fit in which the batches have components of their own."""
    has_gaps = placed.column_counts is not None
    is_refused = {
        "beta_loss": model._beta != 2,
        "absent": model.absent != "zero",
        "shrinkage": model.shrinkage not in ("auto", 0),
        "step": model.step not in ("auto", "metric"),
        "method": has_gaps and model.method in ("saga", "sag"),
    }
    if refused := _named(model, is_refused, placed.weights.entries):
        raise ValueError(
            f"batches with components of their own cannot be fitted with {refused}. Leave that "
            "out, or set batch_penalty=inf, with which only preprocess goes by batch"
        )


def _named(model: Any, is_refused: dict[str, bool], weights: Any) -> str:
    refused = [f"{name}={getattr(model, name)!r}" for name, bad in is_refused.items() if bad]
    return " or ".join(refused + ["weights for the entries"] * (weights is not None))
