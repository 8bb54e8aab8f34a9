"""The parts that several public docstrings have in common, so that each `help()` is complete."""

import inspect
from string import Template
from typing import TypeVar

_Documented = TypeVar("_Documented")

_PARTS = {
    "X": """\
X : array, sparse matrix, frame, AnnData, path, list of these, or Dask or Ray data
    One sample in each row. The result of `open_matrix` is taken too. float32, and integers of up
    to 16 bits, are computed in float32, and all else in float64.
""",
    "out": """\
out : path or URL, optional
    A new .npy file to which the workers write the codes. You get a read-only memory map of it,
    or the URL.
""",
    "codes": """\
codes : array of shape (n_samples, n_components)
    Dask data gives a Dask array, and a cube gives maps with the components last. After
    `set_output(transform="pandas")` it is a frame, indexed by the rows' names.
""",
    "weights": """\
weights : matrix of the shape of `X`, optional
    A weight for each entry, such as 1/σ². A weight of zero makes the entry missing.
""",
    "batch": """\
batch : array of shape (n_samples,), optional
    Each row's batch, such as its donor. It takes the place of `batch_key`.
""",
    "start_and_sample_weight": """\
y : None
    It is ignored.
W, H : array, optional
    The start for `init="custom"`. H is enough.
sample_weight : array of shape (n_samples,), optional
    A weight for each row. A weight of 2 has the effect of giving the row twice.
""",
    "model_keywords": """\
preprocess : list of str, optional
    Steps that are applied to the rows before the fit, and again by `transform`. They are
    "normalize" or "normalize:TOTAL", "log1p", "variable:N", "overdispersed:N", "scale" and "tfidf".
n_init : int, default 1
    The number of starts. The fit with the lowest objective is kept.
""",
    "solver_keywords": """\
max_iter : int
    The most epochs. An epoch is as much work as one pass over all the rows.
tol : float
    The tolerance of the stopping rule. With 0, the fit runs until `max_iter` or `max_time`.
stop : "objective" or "gradient_map", default "objective"
    "objective" stops once the objective has lately fallen by less than `tol` of itself in each
    epoch. "gradient_map" stops once the gradient map, which is a gradient that allows for the
    constraints, has fallen to `tol` of its largest norm.
max_time : float, optional
    The most seconds for the whole call. It may be exceeded by a second, or by a tenth of itself.
random_state : int, NumPy generator or None
    The seed.
verbose : int, default 0
    With 1, it shows a progress bar, or in a log a line for each epoch.
callback : function, optional
    It is called with a `Progress` after each epoch. With several starts, the calls for one
    start may all come when it ends.
backend : str or distributed.Client, optional
    Where the workers run: "threads", "processes", "dask", "ray", a cluster's tcp://, tls:// or
    ray:// address, or a Dask client. The default is the cluster that the data lies on, and
    otherwise threads, or processes for 50 or more small fits.
n_workers : int, optional
    The most CPUs to use, over all workers. By default, all that are allowed.
n_shards : int, optional
    The number of pieces into which the rows are cut. By default each worker has one, and rows
    may move between workers. Set it to get the same result on every backend.
worker_memory : int or str, optional
    The memory of each Dask worker, or on other backends of each CPU, such as "4GB". What does
    not fit is kept on disk.
worker_timeout : float, default 600
    The seconds after which a worker that makes no progress is replaced.
checkpoint : path or URL, optional
    A folder in which the fit saves itself once a minute. The same call goes on from there.
method : str, default "auto"
    The gradient estimator. "saga", "sag", "svrg", "sarah" and "sgd" use a mini-batch of rows in
    each round. "palm" uses all the rows, and "ipalm" adds momentum to that.
batch_size : int, float or "auto", default "auto"
    The rows in a mini-batch, over all workers, or their share of the rows.
step : str or float, default "auto"
    The step rule. "metric" scales the step by the loss's curvature, and is the default of the
    factorizations. "lipschitz" and "theory" are the paper's rules. "backtracking" searches for a
    step, and a number fixes it.
inertia : float or "auto", default "auto"
    The momentum, from 0 to below 1. "auto" rises towards 1 under "ipalm". Under the methods with
    mini-batches it is ½ with the "metric" step, and 0 with any other.
restart : int or float, optional
    How often SARAH and SVRG take a gradient of all the rows. A whole number is the period in
    rounds, and a fraction is the probability in each round. The default is about once an epoch.
warm_up : bool, default True
    Whether the fit may begin with plain SGD. On data with many rows, that is most of the fit.
""",
    "fitted": """\
objective_ : float
    The objective, with the final codes.
reconstruction_err_ : float
    ‖A − WH‖ over the entries that count. Under another loss, the root of twice that loss.
gradient_map_ : float
    The norm of the generalized gradient map, which is zero at a critical point.
status_ : Status
    Why the fit ended. Any end but "converged" comes with a `ConvergenceWarning`.
n_iter_ : int
    The number of epochs.
history_ : list of Progress
    One for each epoch.
phases_ : list of PhaseReport
    The stages of the fit, in order.
kept_features_ : array of int
    With `preprocess`, the columns that it kept. The components are zero in the others.
n_components_, n_features_in_ : int
    The shape of `components_`.
feature_names_in_ : array of str
    The columns' names, if the data had any.
""",
}


def documented(target: _Documented) -> _Documented:
    """Put the common parts in place of `$X` and the like in its docstring."""
    if target.__doc__:  # Python's -OO drops them all.
        parts = {name: text.rstrip() for name, text in _PARTS.items()}
        target.__doc__ = Template(inspect.cleandoc(target.__doc__)).substitute(parts)
    return target
