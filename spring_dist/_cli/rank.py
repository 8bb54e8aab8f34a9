"""The command that chooses NMF's rank."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

from .flags import File, InputFlags, NMFFlags, OutputFlags, SolverFlags, given, option
from .run import Run

if TYPE_CHECKING:
    from .._models.rank import RankSelection

_MOST_RANKS = 1000


def rank(
    file: File,
    ranks: Annotated[str, option("Those to try: like 2,4,8 or 1-10, or 5-50:5 in steps.", "LIST")],
    output: OutputFlags,
    model: NMFFlags,
    reading: InputFlags,
    solver: SolverFlags,
    holdout: Annotated[float | None, option("The share to hide. Default: 0.1.", "X")] = None,
) -> None:
    """Choose NMF's rank by the error on held-out entries."""
    candidates = parse_ranks(ranks)
    with Run("rank", output, solver, ["ranks.csv"], [file, reading.column_names]) as run:
        from .._models.nmf import NMF
        from .._models.rank import select_rank
        from .reading import read
        from .results import settings_of

        keywords = given(**vars(model)) | solver.keywords()
        template = NMF(**keywords)
        template._check_all()  # Before a long read.
        source = read(run, file, reading).source
        fits = [f"rank {r}" for r in candidates for _ in range(template.n_init)]
        # A resumed run is silent about the fits that it has done, so they cannot be counted.
        with run.watch(fits if solver.checkpoint is None else ()) as callback:
            found = select_rank(
                source, candidates, callback=callback, **given(holdout=holdout), **keywords
            )
        run.record["workers"] = found._workers
        run.record["n_shards"] = sum(worker["shards"] for worker in found._workers)
        run.note_settings(settings_of(template) | {"n_components": None} | given(holdout=holdout))
        _present(run, found)


def parse_ranks(text: str) -> list[int]:
    ranks: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"([1-9]\d*)(?:-([1-9]\d*)(?::([1-9]\d*))?)?", part.strip())
        span = match and range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))
        if not span or span[_MOST_RANKS:]:
            raise typer.BadParameter(
                f"{part!r} is not like 8, 1-10 or 5-50:5, with at most {_MOST_RANKS} ranks",
                param_hint="--ranks",
            )
        ranks.update(span)
    return sorted(ranks)


def _present(run: Run, found: "RankSelection") -> None:
    from . import display, report

    header = ["rank", "held_out_rmse", "training_rmse"]
    rows = list(zip(found.ranks, found.errors, found.training_errors, strict=True))
    lines = [",".join(map(str, row)) + "\n" for row in (header, *rows)]
    (run.folder / "ranks.csv").write_text("".join(lines))
    for r, error, training in rows:
        display.say(f"rank {r:4d}  held-out RMSE {error:<10.6g}  training RMSE {training:.6g}")
    run.say(f"Best rank: {found.rank}")
    if len(rows) > 1 and found.rank == found.ranks[-1]:
        run.say("That is the largest one tried, so a larger one may be better still")
    run.record |= {k: getattr(found, k) for k in ("rank", "ranks", "errors", "training_errors")}
    series = {"held-out RMSE": found.errors, "training RMSE": found.training_errors}
    run.sections.append(
        report.section(
            "Error by rank",
            report.Chart("rank", found.ranks, series).svg(),
            report.table(rows, ["Rank", *series]),
        )
    )
