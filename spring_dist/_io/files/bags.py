"""Sparse text with no banner: svmlight, and UCI's bags of words."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from ..._paths import AnyPath
from ..source import InMemory, Source
from .lazy import check_loadable
from .market import read_entries
from .messages import Refusal, quoted
from .options import Options
from .text import Text, read_lines

_NUMBER = r"[-+]?+(?:[0-9.]++(?:e[-+]?+[0-9]++)?+|nan|inf)"
_SVMLIGHT_LINE = re.compile(
    rf"\s*+(?:{_NUMBER}(?:,{_NUMBER})*+(?!:))?(?:\s*+qid:[0-9]++)?+"
    rf"(?:\s*+[0-9]++:{_NUMBER})*+\s*+(?:#.*\n?)?",
    re.IGNORECASE,
)
_BAG_OF_WORDS = re.compile(r"(?: *[0-9]{1,30} *\n){3} *[0-9]+[ \t]+[0-9]+[ \t]+[0-9.]+\s")


def bag_reader(file: AnyPath, options: Options) -> Callable[[AnyPath, Options], Source] | None:
    """The reader of whichever of the two its first lines are in."""
    with suppress(ValueError), Text(file, options.encoding, n_blocks=1).lines() as lines:
        first = list(islice((line for line in lines if line.strip() and line[0] != "#"), 5))
        paired = [line for line in first if ":" in line.partition("#")[0]]
        if paired and all(map(_SVMLIGHT_LINE.fullmatch, first[: first.index(paired[0]) + 1])):
            return open_svmlight
        if _BAG_OF_WORDS.match("".join(first) + "\n"):
            return open_bag_of_words
    return None


def open_svmlight(file: AnyPath, options: Options) -> Source:
    from sklearn.datasets import load_svmlight_file

    options.allow("an svmlight file")
    text = Text(file, options.encoding)
    with text.lines() as lines:
        content = io.BytesIO()
        for number, line in enumerate(lines, 1):
            if not _SVMLIGHT_LINE.fullmatch(line):
                raise Refusal(
                    f"line {number}, {quoted(line.strip())}, is not svmlight's label followed by "
                    "pairs of column:value"
                )
            content.write(line.encode())
    content.seek(0)
    try:
        matrix, _ = load_svmlight_file(content, multilabel=True, zero_based=True)
    except (ValueError, OverflowError) as error:
        raise Refusal(f"it is not valid svmlight ({error})") from None
    check_loadable(matrix.shape, matrix.dtype, matrix.nnz)
    first = int(not (matrix.indices == 0).any())
    source = InMemory(matrix[:, first:])
    note = f"Read as svmlight, with columns counted from {first}, and without each line's label."
    source.notes = [note, *text.notes]
    return source


def open_bag_of_words(file: AnyPath, options: Options) -> Source:
    """Its first lines count the documents, the words and the entries."""
    options.allow("a bag of words")
    text = Text(file, options.encoding)
    with text.lines() as lines:
        filled = (pair for pair in enumerate(lines, 1) if pair[1].strip() and pair[1][0] != "#")
        numbers, counts = zip(*islice(filled, 3), strict=True)
        sizes = tuple(map(int, counts))
        check_loadable(sizes[:2], np.dtype(np.float64), sizes[2])
        source = read_entries("".join(lines), numbers[-1], ("coordinate", "real", "general"), sizes)
    notes = ["Read as a UCI bag of words, with documents as rows.", *text.notes, *source.notes]
    name = re.sub(r"\.(gz|bz2|xz)$", "", file.name).replace("docword", "vocab")
    if "docword" in file.name and (vocabulary := (file.parent / name)).exists():
        words, doubts = read_lines(vocabulary, options.encoding)
        if len(words) != sizes[1]:
            raise Refusal(f"it declares {sizes[1]:,} words, and {name} lists {len(words):,}")
        source.column_names = words
        notes += [f"The column names are from {name}.", *doubts]
    source.notes = notes
    return source
