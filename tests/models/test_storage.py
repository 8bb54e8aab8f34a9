import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from spring_dist import NMF, RobustPCA, SparsePCA, load_model, prox
from spring_dist._files import read_arrays, write_arrays

MODELS = [
    NMF(3, max_nonzeros=20, alpha_W=np.float32(0.001), random_state=0),
    NMF(3, code_prox=prox.Simplex(2), component_prox=prox.Box(0, np.inf), absent="missing"),
    SparsePCA(3, alpha=0.1),
    RobustPCA(3),
]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=lambda m: type(m).__name__)
def test_a_model_comes_back_whole(planted, model, tmp_path):
    A = planted(60, dtype=np.float32)
    model.fit(A).save(tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    for name in (name for name in vars(model) if name.endswith("_")):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name), strict=False)
    assert loaded.status_ is model.status_ and loaded.components_.dtype == np.float32
    np.testing.assert_array_equal(loaded.transform(A), model.transform(A))


def test_names_are_kept_and_the_backend_is_not(planted, tmp_path):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(planted(20, 3), columns=["=1+1", "naïve\0", "<b>"])
    NMF(2).fit(frame).set_params(backend="tcp://127.0.0.1:1").save(tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    assert list(loaded.feature_names_in_) == list(frame.columns)
    assert loaded.backend is None


class Mine(prox.NonNegative):
    pass


def test_a_users_own_prox_is_never_dropped_silently(planted, tmp_path):
    with pytest.raises(ValueError, match="code_prox is your own Mine"):
        NMF(2, code_prox=Mine()).fit(planted(20)).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="component_prox is your own Mine"):
        NMF(2, component_prox=Mine()).fit(planted(20)).save(tmp_path / "model")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_other_files_are_refused_and_nothing_is_unpickled(planted, tmp_path):
    NMF(2).fit(planted(20)).save(tmp_path / "good")
    trap = Trap(tmp_path / "sprung")
    (tmp_path / "cut").write_bytes((tmp_path / "good").read_bytes()[:-200])
    (tmp_path / "pickle").write_bytes(pickle.dumps(trap))
    np.savez(tmp_path / "objects.npz", np.array(trap, object), names='["header"]')
    np.savez(tmp_path / "data.npz", X=np.ones((2, 2)))
    for name in ("cut", "pickle", "objects.npz", "data.npz"):
        with pytest.raises(ValueError, match=f"{name} is"):
            load_model(tmp_path / name)
    assert not trap.path.exists()


def test_a_later_format_asks_for_an_upgrade(planted, tmp_path):
    NMF(2).fit(planted(20)).save(tmp_path / "model")
    arrays = read_arrays(tmp_path / "model")
    arrays["header"] = np.array(json.dumps(json.loads(str(arrays["header"])) | {"version": 99}))
    write_arrays(tmp_path / "model", arrays)
    with pytest.raises(ValueError, match="version 99: upgrade"):
        load_model(tmp_path / "model")
