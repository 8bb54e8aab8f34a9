"""The command that finds NMF's stable components, and its rank."""

from typing import Annotated

from .factorize import FIT_FILES
from .flags import File, InputFlags, NMFFlags, OutputFlags, SolverFlags, given, option
from .rank import Ranks, parse_ranks
from .run import Run

_FILES = "ranks.csv", "stability.csv", "all_ranks.csv", "gene_scores.csv", "consensus.h5ad"


def consensus(
    file: File,
    ranks: Ranks,
    output: OutputFlags,
    model: NMFFlags,
    reading: InputFlags,
    solver: SolverFlags,
    n_genes: Annotated[
        int | None,
        option("For raw single-cell counts: fit this many over-dispersed genes, like 2000.", "N"),
    ] = None,
    resample: Annotated[
        str | None, option("Give each start a new draw of the rows or the counts.", "WORD")
    ] = None,
    reference: Annotated[
        str | None, option("A table of known components, to name the closest of.", "FILE")
    ] = None,
) -> None:
    """Stable components from 100 starts at each rank, and the largest rank that is stable."""
    candidates, inputs = parse_ranks(ranks), [*file, reading.column_names, reference]
    with Run("consensus", output, solver, [*FIT_FILES, *_FILES], inputs) as run:
        from .._models.consensus import ConsensusNMF
        from . import results, stability
        from .reading import read
        from .references import References

        keywords = given(**vars(model), n_genes=n_genes, resample=resample) | solver.keywords()
        estimator = ConsensusNMF(candidates, **keywords)
        estimator._check_all()  # Before a long read.
        data = read(run, file, reading)
        known = None if reference is None else References.opened(run, reference, data.source)
        with run.count(len(candidates) * estimator.n_init) as estimator.callback:
            results.fit_and_write(run, estimator, data)
        stability.present(run, estimator, data, known)
        results.present(run, estimator, data)
