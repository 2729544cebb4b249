"""An experiment as the JSON that a store keeps, the way back, and what tells two studies apart."""

import os
import re
import shlex
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from mcsim.study.errors import InputError, InvalidSettings
from mcsim.study.experiment import Experiment
from mcsim.study.functions import Function
from mcsim.study.values import decode, encode, identity, show

Record = dict[str, Any]


def to_record(experiment: Experiment, store: Path | None) -> Record:
    return {
        "description": experiment.description,
        "dgp": _function_record(experiment.dgp, experiment.folder),
        "grid": encode(experiment.grid),
        "fixed": encode(experiment.fixed),
        "estimators": {
            name: {"use": _function_record(estimator.function, experiment.folder), "options": encode(estimator.options)}
            for name, estimator in experiment.estimators.items()
        },
        "reps": experiment.reps,
        "seed": experiment.seed,
        "timeout": experiment.timeout,
        "common_random_numbers": experiment.common_random_numbers,
        "skip": encode(experiment.skip),
        "summary": experiment.summary.model_dump(exclude_none=True),
        "precision": experiment.precision.model_dump() if experiment.precision else None,
        # The first finds the code when the whole project has moved, the second when the store alone has.
        "folders": [os.path.relpath(experiment.folder, store.resolve() if store else None), str(experiment.folder)],
    }


def _function_record(function: Function, folder: Path) -> str:
    place = function.place or ""
    return f"{os.path.relpath(place, folder) if place.endswith('.py') else place}:{function.name}"


def can_reload(record: Record) -> bool:
    """Whether the record alone is enough to continue: functions from a script or a notebook are not in it."""
    return all(not reference.startswith(":") for reference in _references(record)) and "$object" not in str(record)


def _references(record: Record) -> list[str]:
    return [record["dgp"], *(entry["use"] for entry in record["estimators"].values())]


def from_record(record: Record, store: Path) -> Experiment:
    """Rebuild the experiment. This imports the code that the record names."""
    if unplaced := [reference[1:] for reference in _references(record) if reference.startswith(":")]:
        raise InputError(
            f"{store} was run with functions from a script or a notebook ({', '.join(unplaced)}), which a store "
            "cannot hold. From Python, call mcsim.run with the same experiment and path, or give mcsim.replay "
            "experiment=."
        )
    files = [place for reference in _references(record) if (place := reference.rpartition(":")[0]).endswith(".py")]
    folders = [(store.resolve() / folder).resolve() for folder in record["folders"]]
    folder = next((at for at in folders if all((at / file).is_file() for file in files)), folders[0])
    estimators = {name: {"use": item["use"], **decode(item["options"])} for name, item in record["estimators"].items()}
    settings = {key: decode(value) for key, value in record.items() if key not in ("estimators", "folders")}
    try:
        return Experiment(**settings, estimators=estimators, folder=folder)
    except InvalidSettings as error:
        raise InputError(
            f"the experiment recorded in {store} no longer loads:\n{error}\n"
            "If its code has moved, continue with `mcsim run EXPERIMENT --out STORE`."
        ) from error


def check_same_study(attributes: Mapping[str, Any] | None, new: Record, redo: Collection[str], store: Any) -> None:
    """Refuse anything but growth of the store that has these attributes."""
    if attributes is None or "experiment" not in attributes:
        return
    stored, known = attributes["experiment"], attributes["estimators"]  # every estimator that it has ever had
    spelled = {_whole_spelling(name): name for name in known}
    for name in new["estimators"].keys() - known.keys():
        if _whole_spelling(name) in spelled:
            raise InputError(
                f"{store} already has {name} under the name {spelled[_whole_spelling(name)]}. "
                "In `vary`, write the number as it is there."
            )
    design = list(_design_differences(stored, new))
    changed = {
        name: lines
        for name, entry in new["estimators"].items()
        if name in known and name not in redo and (lines := list(_estimator_differences(name, known[name], entry)))
    }
    if not design and not changed:
        return
    way_out = "Undo the change, or start a new store with --out (another path, in Python)."
    if not design:
        flags = " ".join(f"--redo {shlex.quote(name)}" for name in changed)
        way_out = f"Recompute with {flags}, or keep both by giving the new version another name. {way_out}"
    lines = design + [line for found in changed.values() for line in found]
    raise InputError("\n  ".join([f"{store} holds a different study:", *lines]) + f"\n{way_out}")


def _whole_spelling(estimator: str) -> str:
    return re.sub(r"(=-?\d+)\.0(?=[,\]])", r"\1", estimator)


def _design_differences(stored: Record, new: Record) -> Iterator[str]:
    keys = ("seed", "common_random_numbers")
    yield from _differences("", *({"dgp": _name(r["dgp"]), **{key: r[key] for key in keys}} for r in (stored, new)))
    yield from _differences("fixed.", stored["fixed"], new["fixed"])
    yield from (f"grid.{axis} is a new axis" for axis in new["grid"] if axis not in stored["grid"])
    yield from (f"grid.{axis} is an axis of the store, but not here" for axis in stored["grid"].keys() - new["grid"])


def _estimator_differences(name: str, stored: Record, new: Record) -> Iterator[str]:
    yield from _differences(f"estimators.{name}.", *({"use": _name(r["use"]), **r["options"]} for r in (stored, new)))


def _name(reference: str) -> str:
    # Code may move between files: recomputing stored replications shows whether it is still the same.
    return reference.rpartition(":")[2]


def _differences(prefix: str, stored: Record, new: Record) -> Iterator[str]:
    for key in {**stored, **new}:
        if key not in stored or key not in new or identity(stored[key]) != identity(new[key]):
            before, after = (show(side[key])[:80] if key in side else "not set" for side in (stored, new))
            yield f"{prefix}{key} is {before} in the store, and {after} here"
