"""Commands for finding and starting a study."""

import inspect
import textwrap
import tomllib
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument

from mcsim.study.errors import InputError, suggest


def list_(family: Annotated[str | None, Argument(help="Show only this model family.")] = None) -> None:
    """List the bundled studies, and the DGPs and estimators with their options."""
    from mcsim.study.catalog import members
    from mcsim.study.files import bundled_studies
    from mcsim.study.functions import families

    if family is not None and family not in families():
        raise InputError(f"{family!r} is not a model family. {suggest(family, families())}")
    if family is None:
        print("Bundled studies (mcsim run NAME)")
        for name, path in bundled_studies().items():
            print(_wrapped(f"  {name:<20}{tomllib.loads(path.read_text('utf-8')).get('description', '')}", 22))
    for name in [family] if family else families():
        for module, title in ("dgps", "DGPs"), ("estimators", "estimators"):
            print(f"\n{name}: {title}")
            for function in members(name, module).values():
                print(_wrapped(f"  {name}:{function.__name__}({_options(function)})", 10))
                print(_wrapped("      " + " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split()), 6))


def _options(function: Callable[..., Any]) -> str:
    _, *options = inspect.signature(function).parameters.values()
    shown = (item.name if item.default is item.empty else f"{item.name}={item.default!r}" for item in options)
    return ", ".join(text for text in shown if text != "rng")


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(text, 110, subsequent_indent=" " * indent)


COMMANDS = [list_]
