"""The `spring-dist` command.

Each command imports the numerical stack inside its function, so that `--help` answers at once.
"""

import atexit
import gc
import sys

import typer

from . import benchmark, consensus, deblur, demo, factorize, rank
from .display import complain
from .flags import flattened

app = typer.Typer(
    help="Fast, sharded matrix factorization with SPRING, from a laptop to a cluster.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for _command in (
    demo.demo,
    factorize.nmf,
    factorize.spca,
    factorize.rpca,
    deblur.deblur,
    rank.rank,
    consensus.consensus,
    factorize.transform,
    benchmark.benchmark,
):
    app.command()(flattened(_command))


def main() -> None:
    """Run the command in `sys.argv`, and exit. docs/command-line.md lists the exit codes."""
    # A fifth of a short run would go into searching the libraries' objects for cycles.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    arguments = sys.argv[1:] or ["--help"]
    try:
        code = app(arguments, prog_name="spring-dist", standalone_mode=False)
    except Exception as error:
        code = complain(error, with_traceback="--verbose" in arguments)
    sys.exit(code or 0)
