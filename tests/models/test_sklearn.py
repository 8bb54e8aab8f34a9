import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from spring_dist import NMF, ConsensusNMF, MiniBatchNMF, MiniBatchSparsePCA, RobustPCA, SparsePCA

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
@parametrize_with_checks(
    [NMF(), SparsePCA(), RobustPCA(), MiniBatchNMF(), MiniBatchSparsePCA(), ConsensusNMF(n_init=2)]
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_a_grid_search_over_a_pipeline():
    X, y = load_digits(return_X_y=True)
    pipeline = make_pipeline(NMF(random_state=0), RidgeClassifier())
    search = GridSearchCV(pipeline, {"nmf__n_components": [2, 16]}, cv=2).fit(X, y)
    assert search.best_params_ == {"nmf__n_components": 16}
    assert search.best_score_ > 0.75


@pytest.mark.parametrize("kind", [NMF, SparsePCA, RobustPCA])
def test_frames_keep_their_names_and_columns_are_matched_by_them(planted, kind):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(planted(50, 4), columns=list("abcd"), index=range(100, 150))
    model = kind(2, random_state=0).set_output(transform="pandas")
    codes = model.fit_transform(frame)
    assert list(model.feature_names_in_) == list("abcd")
    assert list(codes.columns) == [f"{kind.__name__.lower()}{k}" for k in range(2)]
    assert codes.index.equals(frame.index)
    np.testing.assert_allclose(model.transform(frame[list("cadb")]), codes, atol=1e-4)
    with pytest.raises(ValueError, match=r"lacks .*'b'.*has not seen 'x'"):
        model.transform(frame.set_axis(list("xyzw"), axis=1))
    assert not hasattr(model.fit(frame.to_numpy()), "feature_names_in_")


def test_a_model_fitted_on_a_cluster_is_cloned_and_pickled(planted, dask_client):
    model = NMF(4, backend=dask_client, random_state=0, max_iter=5).fit(planted())
    assert clone(model).backend is dask_client
    thawed = pickle.loads(pickle.dumps(model))
    assert thawed.backend is None and model.backend is dask_client
    np.testing.assert_allclose(thawed.transform(planted()), model.transform(planted()))


def test_restarts_stay_on_the_clients_cluster(planted, dask_client):
    model = NMF(4, backend=dask_client, n_init=2, max_iter=2).fit(planted())
    assert {worker["name"] for worker in model._workers} == set(dask_client.nthreads())
