"""Flags that several commands take. Each group is a dataclass, declared once."""

import ast
import functools
import inspect
import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

_NAMES = "checkpoint", "batch_key"  # These are text, even where they look like numbers.


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """`command` with each dataclass parameter spread into its fields, which Typer can read."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{member: values.pop(member) for member in members[name]})
        command(**values)

    flat = [p for name, p in own.items() if name not in groups]
    flat += [p for group in members.values() for p in group.values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    gathered.__signature__ = signature  # type: ignore[attr-defined]
    gathered.__annotations__ = {p.name: p.annotation for p in flat}
    return gathered


def given(**flags: Any) -> dict[str, Any]:
    """The flags that were set, as keywords. The rest keep the library's own defaults."""
    return {
        name: value if name in _NAMES else _number_or_text(value)
        for name, value in flags.items()
        if value is not None
    }


def _number_or_text(value: Any) -> Any:
    """For keywords that take a count, a fraction or a word. The library checks which it is."""
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value


def with_flags(message: str) -> str:
    """A reader's message, with the flag in place of each keyword. What it quotes stays as it is."""
    if "=" not in message:  # The readers take a while to import.
        return message
    from .._io.files.messages import OPTION, QUOTED

    pattern = rf"(?<!\w){QUOTED}|{OPTION.pattern}"
    return re.sub(pattern, lambda m: _flag(m["name"], m["value"]) if m["name"] else m[0], message)


def _flag(keyword: str, literal: str | None) -> str:
    name = keyword.replace("_", "-")
    value = True if literal is None else ast.literal_eval(literal)
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    words = [shlex.quote(str(item)) for item in (value if isinstance(value, list) else [value])]
    if keyword == "label_columns":
        return " ".join(f"--{name} {word}" for word in words or ["0"])
    return " ".join([f"--{name}", *words])


def _panel(title: str) -> Callable[..., Any]:
    def option(text: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(
            *names, help=text, metavar=metavar, show_default=False, rich_help_panel=title
        )

    return option


option, _input, _solver, _workers = map(_panel, ("Options", "Input", "Solver", "Workers"))
_table = _panel("Tables, where the guess is wrong")

File = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="The matrix, with one sample in each row: files, a folder, a glob or a URL.",
        show_default=False,
    ),
]
Rank = Annotated[int, option("The number of components.", "R", "--rank", "--n-components")]
Starts = Annotated[int | None, option("The number of starts.", "N")]
Device = Annotated[str | None, _workers("cpu (the default), or cuda for a GPU.", "NAME")]
Steps = Annotated[
    str | None,
    option("Steps like normalize,log1p,variable:2000,scale for cells, or tfidf for text.", "STEPS"),
]
Overwrite = Annotated[bool, option("Replace results that are in that folder.", None, "--overwrite")]


@dataclass(kw_only=True)
class OutputFlags:
    out: Annotated[str, option("The folder for the results, or a URL like s3://bucket/run.", "DIR")]
    overwrite: Overwrite = False


@dataclass(kw_only=True)
class NMFFlags:
    preprocess: Steps = None
    batch_key: Annotated[
        str | None, option("Find what these batches share: file, or a column of obs.", "NAME")
    ] = None
    batch_penalty: Annotated[
        float | None, option("The penalty on what each batch adds. Default: 5.", "X")
    ] = None
    beta_loss: Annotated[
        str | None,
        option("frobenius, kullback-leibler (for counts), itakura-saito or a number.", "LOSS"),
    ] = None
    shrinkage: Annotated[
        str | None, option("The pull on rows and columns with few observations, or auto.", "X")
    ] = None
    max_nonzeros: Annotated[int | None, option("The most non-zeros in a component.", "S")] = None
    alpha_W: Annotated[
        float | None,
        option("The codes' penalty, as in scikit-learn.", "X", "--alpha-W", "--alpha-w"),
    ] = None
    alpha_H: Annotated[
        str | None, option("The components'. Default: the same.", "X", "--alpha-H", "--alpha-h")
    ] = None
    l1_ratio: Annotated[float | None, option("The share of l1 in both. Default: 0.", "X")] = None
    init: Annotated[str | None, option("nndsvda, nndsvd, nndsvdar or random.", "NAME")] = None
    absent: Annotated[
        str | None, option("What a sparse matrix's absent entries are: zero or missing.", "WORD")
    ] = None
    n_init: Starts = None
    device: Device = None

    def __post_init__(self) -> None:
        if self.init == "custom":
            raise typer.BadParameter("a custom start needs Python", param_hint="--init")


@dataclass(kw_only=True)
class InputFlags:
    key: Annotated[str | None, _input("Which matrix, in a file with several.", "NAME")] = None
    layer: Annotated[str | None, _input("Which layer of an .h5ad or .loom file.", "NAME")] = None
    transpose: Annotated[
        bool | None,
        _input("The file has one sample in each column. Default: if its format says so."),
    ] = None
    long: Annotated[
        tuple[str, str, str] | None,
        _input("Each line is one entry, in these columns by name or number.", "ROW COLUMN VALUE"),
    ] = None
    sum_repeats: Annotated[
        bool, _input("With --long, add up the values of a pair.", None, "--sum-repeats")
    ] = False
    events: Annotated[
        tuple[str, str] | None,
        _input("Each line is one event. Count those of each pair in these columns.", "ROW COLUMN"),
    ] = None
    column_names: Annotated[
        Path | None, _input("A text file with one name a line, for the columns.", "FILE")
    ] = None
    image_shape: Annotated[
        str | None, _input("Draw each row, or else each column, as a picture.", "HxW")
    ] = None
    join: Annotated[
        str | None,
        _input("inner keeps the columns that all files have, and outer fills with zeros.", "HOW"),
    ] = None
    features: Annotated[
        str | None, _input("A cube's axis of features, by name or by number from 0.", "AXIS")
    ] = None
    group_by: Annotated[
        str | None, _input("Report each component's use by this column of obs.", "COLUMN")
    ] = None

    encoding: Annotated[str | None, _table("Like utf-8 or cp1252.", "NAME")] = None
    delimiter: Annotated[str | None, _table("A character, tab or space.", "CHAR")] = None
    decimal: Annotated[str | None, _table("The decimal mark: a point or a comma.", "CHAR")] = None
    header: Annotated[int | None, _table("The column names' line, from 1. 0: none.", "N")] = None
    label_columns: Annotated[
        list[str] | None,
        _table("A column that is not data, by name or number. Repeatable. 0: none.", "COLUMN"),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Those of `open_file`."""
        keywords = asdict(self) | {"label_columns": self.label_columns or None}
        return {n: value for n, value in keywords.items() if n not in ("image_shape", "group_by")}

    def __post_init__(self) -> None:
        self.picture_shape = None
        if self.image_shape is not None:
            if not re.fullmatch(r"[1-9]\d*([x×, ]+[1-9]\d*){1,2}", self.image_shape.lower()):
                raise typer.BadParameter(
                    f"{self.image_shape!r} is not like 32x32 or 32x32x3", param_hint="--image-shape"
                )
            self.picture_shape = tuple(map(int, re.findall(r"\d+", self.image_shape)))


@dataclass(kw_only=True)
class WorkerFlags:
    """The keywords of `Settings` that say where the work is done."""

    backend: Annotated[
        str | None,
        _workers(
            "threads (the default), processes, dask, ray, or a cluster's tcp://, tls:// or "
            "ray:// address.",
            "NAME",
        ),
    ] = None
    n_workers: Annotated[int | None, _workers("Default: as many as we are allowed.", "N")] = None
    n_shards: Annotated[int | None, _workers("Default: one for each worker.", "N")] = None
    worker_memory: Annotated[
        str | None, _workers("Each worker's budget, like 4GB. Larger shards are streamed.", "SIZE")
    ] = None
    worker_timeout: Annotated[
        float | None, _workers("How long a worker may be silent before it is lost.", "SECONDS")
    ] = None
    verbose: Annotated[
        bool, option("A line for every epoch, and tracebacks with errors.", None, "--verbose")
    ] = False

    def keywords(self) -> dict[str, Any]:
        # The display prints the epochs, so the solver need not.
        return given(**asdict(self) | {"verbose": None})


@dataclass(kw_only=True)
class SolverFlags(WorkerFlags):
    """All the keywords of `Settings`."""

    method: Annotated[
        str | None, _solver("auto, saga, sarah, svrg, sag, sgd, palm or ipalm.", "NAME")
    ] = None
    step: Annotated[
        str | None, _solver("auto, metric, lipschitz, theory, backtracking or a number.", "RULE")
    ] = None
    batch_size: Annotated[
        str | None, _solver("Rows per round over all shards, a fraction, or auto.", "SIZE")
    ] = None
    inertia: Annotated[str | None, _solver("From 0 to below 1, or auto.", "X")] = None
    restart: Annotated[
        str | None, _solver("SARAH's and SVRG's full pass: a period, or a probability.", "X")
    ] = None
    warm_up: Annotated[bool | None, _solver("Whether the first epoch is plain SGD.")] = None
    max_iter: Annotated[int | None, _solver("The most epochs.", "N")] = None
    tol: Annotated[float | None, _solver("The stopping rule's tolerance.", "X")] = None
    stop: Annotated[str | None, _solver("objective or gradient_map.", "RULE")] = None
    max_time: Annotated[float | None, _solver("The most time to fit for.", "SECONDS")] = None
    checkpoint: Annotated[
        str | None, _solver("Save progress in this folder or URL, and resume from it.", "DIR")
    ] = None
    random_state: Annotated[int, _solver("The seed. Default: 0.", "N")] = 0
