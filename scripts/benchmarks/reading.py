"""The readers: a large CSV file's time and memory beside PyArrow's, and seeded fuzzing."""

import argparse
import faulthandler
import multiprocessing
import resource
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np
import psutil

from spring_dist._io.files import open_file, tables
from spring_dist._io.files.tables import pieces

sys.path.insert(0, str(Path(__file__).absolute().parents[2] / "tests"))
from mutation import mutated, originals, outcome

# The number of columns, how a value is written, and whether rows have names.
TABLES = {
    "full": (100, "{!r}", False),
    "short": (100, "{:.4f}", True),
    "counts": (2000, "{:.0f}", True),
}
LONGEST_READ = 10  # Seconds, after which a mutated file counts as a hang.


def write_table(path, kind, n_bytes):
    """A tenth of it is drawn, and then repeated under other row names."""
    n_columns, form, is_named = TABLES[kind]
    rng, lines, size = np.random.default_rng(0), [], 0
    while size < n_bytes / 10:
        lines.append(",".join(map(form.format, rng.exponential(3, n_columns).tolist())))
        size += len(lines[-1]) + 1
    with path.open("w") as file:
        print("name," * is_named + ",".join(f"c{j}" for j in range(n_columns)), file=file)
        for number, line in enumerate(lines * 10):
            print(f"r{number}," * is_named + line, file=file)


def load(reader, path):
    """The seconds, and the rise of the peak memory as a multiple of the matrix's."""
    import pyarrow.csv

    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    if reader == "PyArrow":
        n_rows, n_columns = pyarrow.csv.read_csv(path).shape
    else:
        source = open_file(path)
        n_rows, n_columns = source.read(0, source.shape[0]).shape
    seconds = time.perf_counter() - began
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, (peak - before) / (8 * n_rows * n_columns)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def speed(folder, kinds, repeats):
    for kind in kinds:
        in_new_process(write_table, path := folder / "table.csv", kind, 200e6)
        runs = [
            [in_new_process(load, r, path) for r in ("ours", "PyArrow")] for _ in range(repeats)
        ]
        (ours, memory), (theirs, _) = (
            map(median, zip(*r, strict=True)) for r in zip(*runs, strict=True)
        )
        print(
            f"{kind}, {path.stat().st_size / 1e6:.0f} MB: {ours:.2f} s, PyArrow {theirs:.2f} s, "
            f"{ours / theirs:.2f}×; {memory:.2f}× the matrix's memory"
        )


def fuzz(folder, first, count):
    """Every other round scales the sizes down, so that tables go through PyArrow by byte range."""
    kinds, outcomes, slowest = originals(), Counter(), 0
    faulthandler.enable()
    for seed in range(first, first + count):
        name, content, options = kinds[seed % len(kinds)]
        (path := folder / name).write_bytes(mutated(content, seed))
        faulthandler.dump_traceback_later(LONGEST_READ, exit=True)
        began = time.perf_counter()
        with ExitStack() as stack:
            if seed // len(kinds) % 2:
                stack.enter_context(patch.object(tables, "_LARGE", 0))
                stack.enter_context(patch.multiple(pieces, _FIRST_BYTES=40, _MOST_BYTES=100))
            try:
                outcomes[outcome(path, options)] += 1
            except Exception as error:
                outcomes["failed"] += 1
                print(f"seed {seed}, {name}: {error.__cause__ or error!r}"[:300])
        slowest = max(slowest, time.perf_counter() - began)
    faulthandler.cancel_dump_traceback_later()
    print(f"{count:,} files: {dict(outcomes)}; the slowest took {slowest:.2f} s")
    return outcomes["failed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["csv", "fuzz"])
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--files", type=int, default=10_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.what == "csv":
            return speed(Path(folder), arguments.tables, arguments.repeats)
        return fuzz(Path(folder), arguments.first_seed, arguments.files)


if __name__ == "__main__":
    sys.exit(main())
