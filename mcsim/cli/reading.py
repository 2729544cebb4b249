"""Commands that read a store and run nothing."""

import sys
from typing import Annotated

from typer import Option

import mcsim
from mcsim.cli import options as o

Dims = Annotated[list[str] | None, Option(metavar="DIM,...", help="Axes, estimator, parameter or measure.")]


def summary(
    store: o.Store,
    measure: o.Measure = None,
    format: Annotated[str, Option(help="text, markdown, latex, html, csv or json.")] = "text",
    rows: Dims = None,
    columns: Dims = None,
    where: o.Where = None,
    relative_to: o.RelativeTo = None,
    level: o.Level = None,
    null: o.Null = None,
    include_unconverged: o.Unconverged = False,
    trim: o.Trim = 0.0,
) -> None:
    """Print performance measures with their Monte Carlo standard errors."""
    from mcsim.analysis.formats import safe_csv, tidy_json
    from mcsim.analysis.request import DEFAULT_MEASURES, Request
    from mcsim.analysis.summary import summarise
    from mcsim.analysis.tables import check_format
    from mcsim.store.cube import open_cube

    check_format(format)
    measures = o.parse_measures(measure)
    chosen = {"where": o.parse_pairs(where, "--where"), "relative_to": relative_to, "level": level}
    chosen |= {"null": o.parse_null(null), "include_unconverged": include_unconverged, "trim": trim}
    if format not in ("csv", "json"):
        table = mcsim.open(store).table(measures, rows=o.split_names(rows), columns=o.split_names(columns), **chosen)
        print(table.render(format), end="")
        return
    cube = open_cube(store)
    tidy = summarise(cube, Request(cube, measures, chosen, DEFAULT_MEASURES))
    print((safe_csv if format == "csv" else tidy_json)(tidy.frame), end="")
    print(*tidy.notes, *tidy.warnings, sep="\n", file=sys.stderr)


COMMANDS = [summary]
