"""Opening a saved model."""

import os
from typing import Any

from .._fitting.model_file import read_model
from .consensus import ConsensusNMF
from .drop_in import MiniBatchNMF, MiniBatchSparsePCA
from .nmf import NMF
from .rpca import RobustPCA
from .spca import SparsePCA

_MODELS = NMF, ConsensusNMF, SparsePCA, RobustPCA, MiniBatchNMF, MiniBatchSparsePCA


def load_model(path: str | os.PathLike[str]) -> Any:
    """Open the model that `save` wrote, with this release or an earlier one.

    No code in the file is ever run.

    Parameters
    ----------
    path : path or URL
        The model's file.

    Returns
    -------
    model : NMF, ConsensusNMF, SparsePCA or RobustPCA
        It is fitted, and runs on this machine's threads until you set its `backend`.
    """
    return read_model(path, {model.__name__: model for model in _MODELS})
