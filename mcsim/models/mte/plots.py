"""Plots of the average weights, and of the curves at each bound."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mcsim.models._shared.checks import check_choice
from mcsim.models._shared.fit import axes_or_new

_COLOURS = {"m0": "C0", "m1": "C1", "mte": "C2"}
_DASHES = ("-", "--", ":", "-.")


def weights(table: pd.DataFrame, mtr: str, ax: Any) -> Any:
    """The first source of `table` is the target."""
    check_choice("mtr", mtr, ("m0", "m1"))
    ax = axes_or_new(ax)
    (_, target), *moments = table[mtr].items()
    lines = ax.plot(target.index, target, color="black", linewidth=2.5)
    for index, (_, values) in enumerate(moments):
        lines += ax.plot(
            values.index, values, color=f"C{index % 10}", linestyle=_DASHES[index // 10 % 4], linewidth=1.2
        )
    return _finish(ax, lines, list(table[mtr].columns), f"average weight on {mtr}")


def curves(
    table: pd.DataFrame,
    names: Sequence[str],
    bounds: Mapping[str, str],
    unit: str,
    at: Mapping[str, Any] | None,
    ax: Any,
) -> Any:
    ax = axes_or_new(ax)
    lines, labels = [], []
    for name in names:
        for dash, (side, label) in zip(_DASHES, bounds.items(), strict=False):
            lines += ax.plot(table.index, table[name, side], color=_COLOURS[name], linestyle=dash)
            labels.append(f"{'MTE' if name == 'mte' else name} at the {label}")
    if at:
        ax.set_title(", ".join(f"{name} = {value}" for name, value in at.items()), parse_math=False)
    return _finish(ax, lines, labels, unit)


def _finish(ax: Any, lines: list[Any], labels: list[str], vertical: str) -> Any:
    ax.set(xlim=(0, 1), xlabel="u")
    ax.set_ylabel(vertical, parse_math=False)
    ax.grid(alpha=0.25)
    legend = ax.legend(lines, labels, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, fontsize="small")
    legend.set_frame_on(False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax
