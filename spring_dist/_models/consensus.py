"""The components that many starts of NMF agree on."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._fitting.clustering import Clusters, cluster, most_stable
from .._fitting.factorize import Fit, Start, adopted
from .._fitting.genes import gene_scores
from .._fitting.many import Trial, fit_many
from .._fitting.many.trial import RESAMPLINGS, check_counts
from .._fitting.placement import Placed
from .._fitting.preprocessing import preprocess
from .._fitting.sketch import FOR_A_CONSENSUS
from .._io.source import Source
from .._problems.codes import code_sizes
from .._problems.factorization import Factorization
from .._rows.preprocessing import Overdispersed, Recipe, Scale, Step
from .._solver.settings import check_choice, check_count
from .._solver.state import Status
from .._solver.timer import Timer
from .._subproblems.penalties import unpinned
from .._types import Index, public
from .nmf import NMF
from .rank import checked_ranks, warn_of_choice

_MOST_UNFINISHED = 0.1  # Of the starts. The centres hardly feel so few.


@public
@dataclass(eq=False, repr=False)
class ConsensusNMF(NMF):
    """The components on which many random starts of `NMF` agree.

    It has all of `NMF`'s keywords, attributes and methods but `partial_fit`. These differ or are
    new.

    Parameters
    ----------
    n_components : int or list of int
        The rank, or the ranks to try. It takes the largest whose mean stability is 0.8 or more,
        with no component below 0.2 unless most starts found it. It warns if that is the largest one
        tried, or if none is stable.
    n_init : int, default 100
        The starts at each rank.
    resample : None, "rows" or "counts"
        "rows" gives each start a bootstrap sample of the rows, and "counts" a Poisson draw of each
        count. Without it, a component that fits only this data's noise can be stable too, and the
        chosen rank may be too large.
    n_genes : int, optional
        For raw single-cell counts. As in cNMF (Kotliar et al. 2019), it fits that many
        over-dispersed genes, each divided by its standard deviation. Unlike with `preprocess`, the
        components are in counts.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        The most used comes first. With no penalty each sums to 1, so that the codes are counts.
    stability_ : array of shape (n_components,)
        From 0 to 1: the silhouette, by cosine, of the starts' versions of each component.
    share_ : array of shape (n_components,)
        The share of the starts that found each component, with a cosine of 0.9 or more.
    ranks_, rank_stabilities_, rank_errors_ : array
        The ranks that were tried, and at each the mean of `stability_`, and `reconstruction_err_`.
    scale_ : array of shape (n_features,)
        With `n_genes`, what each gene was divided by, which is infinity if it was left out. cNMF's
        spectra are `components_ / scale_`.
    gene_scores_ : array of shape (n_components, n_features)
        With `n_genes`, every gene's standardised expression, regressed on the codes.
    """

    n_components: Any = "auto"
    _: KW_ONLY
    n_init: int = 100
    resample: str | None = None
    n_genes: int | None = None

    _restarts = FOR_A_CONSENSUS

    @property
    def partial_fit(self) -> Any:
        raise AttributeError("a consensus needs all the rows at once: use NMF's partial_fit")

    def _annotate_features(self, adata: Any, key: str) -> None:
        super()._annotate_features(adata, key)
        adata.uns[key] = {"stability": self.stability_, "share": self.share_}

    @property
    def _is_survey(self) -> bool:
        return np.ndim(self.n_components) > 0

    def _check_rank(self) -> None:
        if self._is_survey:
            checked_ranks(self.n_components, "n_components")
        else:
            super()._check_rank()

    def _rank(self, source: Source) -> int:
        return int(max(self.n_components)) if self._is_survey else super()._rank(source)

    def _check(self) -> None:
        super()._check()
        check_count("n_init", self.n_init, least=2)
        check_choice("resample", self.resample, RESAMPLINGS)
        if self.n_genes is not None:
            check_count("n_genes", self.n_genes)
            if self.preprocess is not None:
                raise ValueError("give preprocess or n_genes, which has steps of its own")
        if self.resample == "counts" and self.preprocess:
            raise ValueError("resample='counts' cannot follow preprocess: resample 'rows'")
        if self.init == "custom" or self.warm_start:
            raise ValueError("a consensus needs starts that differ: no warm_start or custom init")
        if self.init not in (None, "random") and self.resample is None:
            raise ValueError(
                f"starts from init={self.init!r} are nearly alike, and would agree on anything: "
                "use init='random', or resample"
            )
        if self.resample == "rows" and self.step not in ("auto", "metric"):
            raise ValueError(f"step={self.step!r} cannot weigh rows, which resample='rows' needs")
        if self.resample == "counts" and self._beta <= 0:
            raise ValueError("resample='counts' may draw a zero, at which this loss is infinite")

    def _steps(self) -> list[Step]:
        return super()._steps() if self.n_genes is None else [Overdispersed(self.n_genes), Scale()]

    def _recipe(self) -> Recipe | None:
        if not hasattr(self, "scale_"):
            return super()._recipe()
        fitted = np.array([np.isfinite(self.scale_), 1 / self.scale_])
        return Recipe([Overdispersed(), Scale()], fitted)

    def _fit_steps(self, placed: Placed) -> None:
        for name in ("scale_", "gene_scores_"):
            self.__dict__.pop(name, None)
        super()._fit_steps(placed)

    def _adopt_steps(self, placed: Placed, recipe: Recipe) -> None:
        """The components of `n_genes` are in counts, so its recipe is kept as their units."""
        if self.n_genes is None:
            super()._adopt_steps(placed, recipe)
            return
        with np.errstate(divide="ignore"):
            self.scale_ = placed.units = 1 / recipe.fitted[-1]
        preprocess(placed, recipe, keeps_raw=True)

    def _repeat_steps(self, placed: Placed, order: Index) -> None:
        super()._repeat_steps(placed, order)
        if hasattr(self, "scale_"):
            placed.units = self.scale_[order]

    def _identity(self) -> dict[str, Any]:
        """A start is the same whichever others there are."""
        return {k: v for k, v in super()._identity().items() if k not in ("n_components", "n_init")}

    def _solve(
        self, placed: Placed, rank: int, given: Start | None, seed: int, began: float
    ) -> tuple[Factorization, Fit]:
        self._observe(placed)
        if self.resample == "counts":
            check_counts(placed)
        ranks = checked_ranks(self.n_components, "n_components") if self._is_survey else [rank]
        shrinkages = {rank: self._shrinkage(placed, rank, began) for rank in ranks}
        trials = {}
        for rank, found in shrinkages.items():
            problem, start = self._posed(placed, rank, found, True)
            if self.resample is None and self._beta == 2:  # Or the sketch is of another problem.
                start = self._shared(placed, start, seed)
            trials[rank] = self._trials(problem, start, seed, f"rank-{rank}")
        in_turn = [trial for round_ in zip(*trials.values(), strict=True) for trial in round_]
        fits = fit_many(placed, in_turn, self._settings(), began, self._identity())
        timer = Timer(began, self.max_time)
        agreed = {rank: self._agree(placed, own, fits, timer) for rank, own in trials.items()}
        rank = most_stable({rank: clusters for rank, (clusters, _) in agreed.items()})
        warn_of_choice(ranks, rank, agreed[rank][0].is_stable, stacklevel=5)
        clusters, fit = agreed[rank]
        self.stability_, self.share_, self.ranks_ = (
            clusters.stability,
            clusters.share,
            np.array(ranks),
        )
        self.rank_stabilities_ = np.array([c.stability.mean() for c, _ in agreed.values()])
        self.rank_errors_ = np.sqrt([2 * max(fit.loss, 0) for _, fit in agreed.values()])
        problem, _ = self._posed(placed, rank, shrinkages[rank])
        fit = adopted(placed, problem, fit, timer)
        if self.n_genes is not None:
            self.gene_scores_ = gene_scores(placed, fit.x)
        self._clusters = {rank: (c, placed.outward(c.x)) for rank, (c, _) in agreed.items()}
        return problem, fit

    def _trials(
        self, problem: Factorization, start: Start, seed: int, folder: str = ""
    ) -> list[Trial]:
        """Two seeds share no start, so that their agreement means something."""
        trials = super()._trials(problem, start, seed << 20, folder)
        return [t._replace(resample=self.resample, is_spare=n > 1) for n, t in enumerate(trials)]

    def _agree(
        self, placed: Placed, trials: list[Trial], fits: dict[str, Fit], timer: Timer
    ) -> tuple[Clusters, Fit]:
        """The clusters, most used first, and their centres as a fit with the best's history."""
        problem, own = trials[0].problem, [fits[t.name] for t in trials if t.name in fits]
        clusters, best = (
            cluster(own, self.resample is None),
            min(own, key=lambda fit: fit.objective),
        )
        n_fixed = unpinned(problem.component_prox)[0]
        x = clusters.x
        if not (self._has_penalty or self.shrinkage_):  # Then each code is a part of its row's sum.
            sums = placed.outward(x).sum(axis=1)
            x = x / np.where(sums > 0, sums, 1)
        x = problem.feasible(x.astype(best.x.dtype))
        fit = adopted(placed, problem, replace(best, x=x, status=self._status(own)), timer)
        use = placed.shards.sum(code_sizes, x.shape[1])[0] * x.sum(axis=0)
        order = np.r_[:n_fixed, n_fixed + np.argsort(-use[n_fixed:], kind="stable")]
        x = np.ascontiguousarray(x[:, order])
        return clusters.ordered(order)._replace(x=x), replace(fit, x=x)

    def _status(self, fits: list[Fit]) -> Status:
        stopped = [fit.status for fit in fits if fit.status != Status.CONVERGED]
        if len(fits) < self.n_init:
            return Status.MAX_TIME
        return stopped[-1] if len(stopped) > _MOST_UNFINISHED * len(fits) else Status.CONVERGED

    def __getstate__(self) -> dict[str, Any]:
        """Without every start's components, which only the command's report needs."""
        return {
            name: value for name, value in super().__getstate__().items() if name != "_clusters"
        }
