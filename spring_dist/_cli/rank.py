"""The command that chooses NMF's rank."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

from .flags import File, InputFlags, NMFFlags, OutputFlags, SolverFlags, given, option
from .run import Run

if TYPE_CHECKING:
    from .._models.rank import RankSelection

_MOST_RANKS = 1000

Ranks = Annotated[str, option("Those to try: like 2,4,8 or 5:15, or 5-50:5 in steps.", "LIST")]


def rank(
    file: File,
    ranks: Ranks,
    output: OutputFlags,
    model: NMFFlags,
    reading: InputFlags,
    solver: SolverFlags,
    holdout: Annotated[float | None, option("The share to hide. Default: 0.1.", "X")] = None,
    by: Annotated[str | None, option("error (the default) or stability.", "WORD")] = None,
) -> None:
    """Choose NMF's rank by the error on held-out entries, or by stability."""
    candidates = parse_ranks(ranks)
    with Run("rank", output, solver, ["ranks.csv"], [*file, reading.column_names]) as run:
        from .._models.rank import model_for, select_rank
        from .._report.record import settings_of
        from .reading import read

        keywords = given(**vars(model)) | solver.keywords()
        choices = given(holdout=holdout, by=by)
        template = model_for(keywords, **choices)  # Before a long read.
        source = read(run, file, reading).source
        fits = [f"rank {r}" for r in candidates for _ in range(template.n_init)]
        # A resumed run is silent about the fits that it has done, so they cannot be counted.
        with run.watch(fits if solver.checkpoint is None else ()) as callback:
            found = select_rank(source, candidates, callback=callback, **choices, **keywords)
        run.note_workers(found._workers, found._has_had_copies)
        run.note_settings(settings_of(template) | {"n_components": None} | choices)
        _present(run, found, "RMSE" if template._beta == 2 else "error")


def parse_ranks(text: str) -> list[int]:
    ranks: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"([1-9]\d*)(?:[-:]([1-9]\d*)(?::([1-9]\d*))?)?", part.strip())
        span = match and range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))
        if not span or span[_MOST_RANKS:]:
            raise typer.BadParameter(
                f"{part!r} is not like 8, 5:15 or 5-50:5, with at most {_MOST_RANKS} ranks",
                param_hint="--ranks",
            )
        ranks.update(span)
    return sorted(ranks)


def _present(run: Run, found: "RankSelection", error: str) -> None:
    from .. import _report as report
    from . import display, writing

    errors = {f"held-out {error}": found.errors, f"training {error}": found.training_errors}
    stabilities = {"stability": found.stabilities} if found.stabilities else {}
    series = errors | stabilities
    rows = list(zip(found.ranks, *series.values(), strict=True))
    header = [re.sub("[ -]", "_", name).lower() for name in ("rank", *series)]
    writing.write_rows(run.folder / "ranks.csv", header, rows)
    for rank, *values in rows:
        figures = (f"{name} {value:<10.6g}" for name, value in zip(series, values, strict=True))
        display.say("  ".join([f"rank {rank:4d}", *figures]).rstrip())
    run.say(f"Best rank: {found.rank}")
    run.record |= {name: value for name, value in vars(found).items() if name[0] != "_"}
    charts = (report.Chart("rank", found.ranks, s).svg() for s in (errors, stabilities) if s)
    run.sections.append(
        report.section("Error by rank", *charts, report.table(rows, ["Rank", *series]))
    )
