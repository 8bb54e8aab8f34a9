"""Fast, sharded matrix factorization with SPRING, from a laptop to a cluster."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import prox as prox
    from ._deblur.interface import Deblurred as Deblurred
    from ._deblur.interface import deblur as deblur
    from ._io.opening import open_matrix as open_matrix
    from ._models.consensus import ConsensusNMF as ConsensusNMF
    from ._models.drop_in import MiniBatchNMF as MiniBatchNMF
    from ._models.drop_in import MiniBatchSparsePCA as MiniBatchSparsePCA
    from ._models.drop_in import non_negative_factorization as non_negative_factorization
    from ._models.loading import load_model as load_model
    from ._models.minimize import Result as Result
    from ._models.minimize import check_gradients as check_gradients
    from ._models.minimize import minimize as minimize
    from ._models.nmf import NMF as NMF
    from ._models.rank import RankSelection as RankSelection
    from ._models.rank import select_rank as select_rank
    from ._models.rpca import RobustPCA as RobustPCA
    from ._models.spca import SparsePCA as SparsePCA
    from ._problems.user import Block as Block
    from ._solver.state import PhaseReport as PhaseReport
    from ._solver.state import Progress as Progress
    from ._solver.state import Status as Status

# Imported on first use, so that workers and `--help` load no more than they need.
_HOMES = {
    "NMF": "._models.nmf",
    "ConsensusNMF": "._models.consensus",
    "SparsePCA": "._models.spca",
    "RobustPCA": "._models.rpca",
    "MiniBatchNMF": "._models.drop_in",
    "MiniBatchSparsePCA": "._models.drop_in",
    "non_negative_factorization": "._models.drop_in",
    "deblur": "._deblur.interface",
    "Deblurred": "._deblur.interface",
    "minimize": "._models.minimize",
    "check_gradients": "._models.minimize",
    "Result": "._models.minimize",
    "Block": "._problems.user",
    "select_rank": "._models.rank",
    "RankSelection": "._models.rank",
    "load_model": "._models.loading",
    "open_matrix": "._io.opening",
    "PhaseReport": "._solver.state",
    "Progress": "._solver.state",
    "Status": "._solver.state",
}

# Modules that released pickles name, and that have since moved. Their classes are all found here.
_FORMER_HOMES = ("_models.deblur", "_models.deblur.interface")
sys.modules.update({f"{__name__}.{home}": sys.modules[__name__] for home in _FORMER_HOMES})

__all__ = ["prox"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "prox":
        return importlib.import_module(".prox", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
