"""The `mcsim` command. Commands import what they need when they run, so that `--help` answers at once."""

import gc
import logging
import os
import sys

import typer

from mcsim.cli import managing, reading, running, starting
from mcsim.study.errors import InputError, McsimError

_ALLOCATIONS_PER_COLLECTION = 300_000  # at Python's 700, a tenth of a short command goes to sweeping new modules

_EXAMPLES = {
    "new": ["demo", "demo --language r"],
    "list": ["panel"],
    "run": ["study.toml", "study.toml --reps 5000 --workers 4", "study.toml --redo gmm"],
    "resume": ["results/study.zarr --retry-failed"],
    "verify": ["study.toml --reps 50"],
    "replay": ["results/study.zarr --cell n=50 --rep 17 --estimator gmm --pdb"],
    "plan": ["study.toml --reps 10000"],
    "submit": ["study.toml --cluster site.toml --dry-run", "study.toml --cluster site.toml"],
    "status": ["results/study.zarr"],
    "cancel": ["results/study.zarr"],
    "merge": ["results/study.part-*.zarr --out results/study.zarr"],
    "summary": [
        "results/study.zarr --measure bias --measure coverage",
        "results/study.zarr --relative-to ols --where n=200",
        "results/study.zarr --rows estimator --columns n --format latex",
    ],
    "plot": ["results/study.zarr --measure rmse --out rmse.pdf", "results/study.zarr --kind qq --where n=200"],
    "report": ["results/study.zarr --out report.html"],
    "export": ["results/study.zarr --out draws.parquet"],
    "failures": ["results/study.zarr"],
}


def _format_examples(commands: list[str]) -> str:
    """Format command lines for the end of a help page."""
    heading = "Examples:" if len(commands) > 1 else "Example:"
    # A backspace on a line of its own keeps click from rewrapping the paragraph.
    return "\n".join(["\b", heading, *(f"  mcsim {command}" for command in commands)])


app = typer.Typer(
    help="Monte Carlo studies in econometrics: run a study, resume it, and turn it into tables.",
    epilog=_format_examples(["new demo", "run demo.toml", "summary --help"]),
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in [*starting.COMMANDS, *running.COMMANDS, *managing.COMMANDS, *reading.COMMANDS]:
    name = command.__name__.rstrip("_")
    app.command(name, epilog=_format_examples([f"{name} {words}" for words in _EXAMPLES[name]]))(command)


@app.callback(invoke_without_command=True)
def _print_version(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Print the version and exit, if `--version` was given."""
    if version:
        import mcsim

        print(f"mcsim {mcsim.__version__}")
        raise typer.Exit


class _StderrHandler(logging.Handler):
    """A log handler that looks up stderr for each message, because the progress bar replaces it while it is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print a log record to stderr, after its level in lower case."""
        print(f"{record.levelname.lower()}: {record.getMessage()}", file=sys.stderr, flush=True)


def main() -> None:
    """Run the command line, turning mcsim's own errors into a message and an exit status.

    The status is 2 for an InputError, and 1 for any other McsimError.
    """
    from mcsim.study.errors import use_command_line

    use_command_line()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    sys.setswitchinterval(0.0005)  # or a worker with short shards waits 5 ms at a time for a driver that is committing
    logger = logging.getLogger("mcsim")
    logger.addHandler(_StderrHandler())
    logger.propagate = False
    # The driver does no linear algebra, and idle BLAS threads slow its start on a large node.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="mcsim")
    except McsimError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # or Python would sweep them all once more on its way out
