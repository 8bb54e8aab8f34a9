"""Model files: an .npz of the fitted arrays and a JSON header. docs/files.md has the layout."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from numbers import Integral, Real
from typing import Any

import numpy as np

from .. import prox
from .._files import read_arrays, write_arrays
from .._paths import as_path
from .._solver.state import PhaseReport, Progress, Status
from .names import given_components

# Version 2 lacks `phases_`. Version 1 also lacks the later keywords, and what `_remembered` names.
VERSION = 3

# They belong to one run on one machine, and a file must not send its reader to an address.
_NOT_SAVED = {"backend", "n_workers", "n_shards", "worker_memory", "checkpoint", "callback"}
_NOT_SAVED |= {"device"}
_MATRICES = {"fixed_components", "U_init", "V_init"}


def write_model(model: Any, path: str | os.PathLike[str]) -> None:
    """A user's subclass is saved as the public class that it extends."""
    public: Any = next(cls for cls in type(model).__mro__ if cls.__module__ == "spring_dist")
    given = {n: getattr(model, n) for n in public._get_param_names() if n not in _NOT_SAVED}
    matrices = {n: given.pop(n) for n in _MATRICES if given.get(n) is not None}
    parameters = {name: _encode(name, value) for name, value in given.items()}
    fitted = {name: value for name, value in vars(model).items() if _is_fitted(name, public)}
    fitted["history_"] = [asdict(progress) for progress in fitted.get("history_", ())]
    fitted["phases_"] = [asdict(phase) for phase in fitted.get("phases_", ())]
    if "feature_names_in_" in fitted:
        fitted["feature_names_in_"] = list(model.feature_names_in_)
    arrays = {n: fitted.pop(n) for n in list(fitted) if isinstance(fitted[n], np.ndarray)}
    arrays |= {name: given_components(value, name)[0] for name, value in matrices.items()}
    header = {"version": VERSION, "model": public.__name__}
    header |= {"parameters": parameters, "fitted": fitted}
    write_arrays(as_path(path), {"header": np.array(json.dumps(header))} | arrays)


def _is_fitted(name: str, kind: Any) -> bool:
    return (name[-1] == "_" and name[0] != "_") or name in kind._remembered


def _encode(name: str, value: Any) -> Any:
    if isinstance(value, prox.Prox):
        if type(value).__module__ == prox.__name__:
            fields = {key: _encode(key, item) for key, item in vars(value).items()}
            return {"prox": type(value).__name__, "fields": fields}
        reason = f"{name} is your own {type(value).__name__}, and a model file holds no code"
        if name == "code_prox":
            raise ValueError(f"{reason}. transform needs it, so use pickle for this model")
        warnings.warn(f"{reason}. The saved model transforms without it", stacklevel=5)
        return {"prox": "Box", "fields": {}}
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if name == "n_components" and np.ndim(value):
        return [int(rank) for rank in value]
    if name == "preprocess" and isinstance(value, list | tuple):
        return list(map(str, value))
    return value if isinstance(value, str) else None


def read_model(path: str | os.PathLike[str], models: Mapping[str, Any]) -> Any:
    arrays = read_arrays(as_path(path))
    try:
        header = json.loads(str(arrays.pop("header")))
        if header["version"] <= VERSION:
            return _decode(header, arrays, models)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is not a spring_dist model, or is damaged ({error!r})") from error
    raise ValueError(
        f"{path} has format version {header['version']}: upgrade spring_dist to open it"
    )


def _decode(header: dict[str, Any], arrays: dict[str, Any], models: Mapping[str, Any]) -> Any:
    kinds = {name: getattr(prox, name) for name in prox.__all__}
    parameters = {
        name: kinds[value["prox"]](**value["fields"]) if isinstance(value, dict) else value
        for name, value in header["parameters"].items()
        if name not in _NOT_SAVED
    }
    model = models[header["model"]](**parameters, **{n: arrays[n] for n in _MATRICES & {*arrays}})
    model._check_all()
    fitted = header["fitted"] | arrays
    fitted["history_"] = [Progress(**progress) for progress in fitted["history_"]]
    fitted["phases_"] = [PhaseReport(**phase) for phase in fitted.get("phases_", ())]
    if "status_" in fitted:  # Components that the user has set have none.
        fitted["status_"] = Status(fitted["status_"])
    if "feature_names_in_" in fitted:
        fitted["feature_names_in_"] = np.array(fitted["feature_names_in_"], object)
    if fitted["components_"].shape != (fitted["n_components_"], fitted["n_features_in_"]):
        raise ValueError("the components do not have the shape that the header gives")
    model.__dict__.update({n: v for n, v in fitted.items() if _is_fitted(n, model)})
    return model
