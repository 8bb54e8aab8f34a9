"""How much more each column varies than its mean would suggest: −∞ if it does not vary."""

import numpy as np

from .._types import Array

DIGITS = 9  # All bins of two columns have the same merits, and rounding must not rank those.
_N_BINS = 20
_MOST_EXPRESSED = 20  # The genes that show the least variation that any can have.
_CONSTANT = 1e-12  # A variance below this share of the squared mean is rounding error.


def dispersion(means: Array, variances: Array) -> Array:
    """Satija et al. (2015), as scanpy has it: the z-score of log(variance / mean) among the columns
    of a similar mean."""
    merits, levels = np.full(len(means), -np.inf), np.log1p(means)
    bins = np.searchsorted(np.linspace(levels.min(), levels.max(), _N_BINS + 1)[1:-1], levels)
    varies = variances > _CONSTANT * means**2
    for number in np.unique(bins[varies]):
        members = varies & (bins == number)
        logs = np.log(variances[members] / means[members])
        merits[members] = (logs - logs.mean()) / (logs.std(ddof=1) or 1) if len(logs) > 1 else 1
    return merits.round(DIGITS)


def overdispersion(means: Array, variances: Array) -> Array:
    """Kotliar et al. (2019): the Fano factor, over the one that is usual for such a mean."""
    merits, varies = np.full(len(means), -np.inf), variances > _CONSTANT * means**2
    if not varies.any():
        return merits
    means, fano = means[varies], variances[varies] / means[varies]
    slope = (fano / means)[np.argsort(-means)[:_MOST_EXPRESSED]].min()
    is_usual = np.ones(len(means), bool)
    for values in (means, fano):
        low, high = np.quantile(values, [0.1, 0.9])
        is_usual &= (low < values) & (values < high)
    floor = np.median(fano[is_usual] if is_usual.any() else fano)
    merits[varies] = fano / (slope * means + floor)
    return merits
