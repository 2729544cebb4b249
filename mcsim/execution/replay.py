"""Running one replication again, in this process, where a debugger can reach it."""

import pdb
import pickle
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mcsim.analysis.request import choose
from mcsim.analysis.results import Results
from mcsim.execution.job import Job
from mcsim.execution.replicate import estimation, sampler
from mcsim.execution.samples import private_copy
from mcsim.store.cube import Cube, open_cube
from mcsim.study.errors import InputError, suggest
from mcsim.study.experiment import Experiment
from mcsim.study.outputs import Estimate
from mcsim.study.record import check_same_study, from_record, to_record
from mcsim.study.values import decode, identity

DATA_FORMATS = (".pkl", ".pickle", ".npz", ".npy", ".csv")


def replay(
    store: str | Path | Results,
    *,
    rep: int,
    cell: Mapping[str, Any] | None = None,
    estimator: str | None = None,
    experiment: Experiment | None = None,
    debug: bool = False,
    save_data: str | Path | None = None,
) -> Estimate:
    """Draw one replication's sample again, and run one estimator on it. An exception in either is raised.

    cell: a value for each grid axis that has more than one.
    experiment: needed only when its functions come from a script or a notebook, which a store cannot hold.
    debug: open pdb where an exception is raised.
    save_data: write the sample's data to this .pkl, .npz, .npy or .csv file, before the estimator runs.
    """
    cube = store._cube if isinstance(store, Results) else open_cube(store)
    name = _only_or_chosen(estimator, cube.layout.estimators, "estimator", "--estimator NAME")
    if not isinstance(rep, int | np.integer) or not 0 <= rep < cube.layout.reps:
        raise InputError(f"rep must be a whole number from 0 to {cube.layout.reps - 1}, not {rep!r}.")
    if save_data is not None:
        _check_data_path(Path(save_data))
    experiment = _experiment_with(cube, name, experiment or getattr(store, "_experiment", None))
    values, job = _cell_values(cube, experiment, cell or {}), Job.of(experiment)
    with threadpool_limits(1):
        try:
            data = sampler(job, values)(rep).data
            if save_data is not None:
                _save(data, Path(save_data))
            answer = estimation(job, values, name)(private_copy(data), rep)
        except Exception as error:
            if debug and raised_by_study(error):
                pdb.post_mortem(error.__traceback__)
            raise
    return answer if isinstance(answer, Estimate) else Estimate(answer)


def raised_by_study(error: BaseException) -> TracebackType | None:
    """The traceback from the DGP or the estimator onward, or None if the error arose before either ran."""
    frames, found = error.__traceback__, None
    while frames is not None:
        if frames.tb_frame.f_code.co_filename == sampler.__code__.co_filename:
            found = frames.tb_next or frames
        frames = frames.tb_next
    return found


def _only_or_chosen(given: Any, labels: list[Any], dim: str, flag: str) -> Any:
    if given is None and len(labels) > 1:
        raise InputError(f"say which {dim} to replay, with {flag}. {suggest('', labels)}")
    return labels[0 if given is None else choose(given, labels, dim)]


def _experiment_with(cube: Cube, estimator: str, given: Experiment | None) -> Experiment:
    if given is None:
        record = cube.experiment | {"estimators": {estimator: cube.attributes["estimators"][estimator]}}
        return from_record(record, cube.storage.path or Path("the results"))
    check_same_study(cube.attributes, to_record(given, None), (), cube.storage.path)
    if estimator not in given.estimators:
        raise InputError(f"the experiment has no estimator {estimator!r}. {suggest(estimator, given.estimators)}")
    return given


def _cell_values(cube: Cube, experiment: Experiment, cell: Mapping[str, Any]) -> dict[str, Any]:
    layout, values = cube.layout, {}
    for axis in cell.keys() - layout.axes.keys():
        raise InputError(f"{axis!r} is not a grid axis. {suggest(axis, layout.axes)}")
    for axis, stored in layout.axes.items():
        label = _only_or_chosen(cell.get(axis), layout.labels[axis], axis, f"--cell {axis}=VALUE")
        encoded = stored[layout.labels[axis].index(label)]
        same = [value for value in experiment.grid[axis] if identity(value) == identity(encoded)]
        values[axis] = same[0] if same else decode(encoded)
    return values


def _check_data_path(path: Path) -> None:
    if path.suffix not in DATA_FORMATS:
        raise InputError(f"cannot tell how to save data as {path}. End the name with one of {', '.join(DATA_FORMATS)}.")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} to save the data in. Create it, or give another path.")


def _save(data: Any, path: Path) -> None:
    if path.suffix in (".pkl", ".pickle"):
        path.write_bytes(cloudpickle.dumps(data, pickle.HIGHEST_PROTOCOL))
        return
    parts = _named_arrays(data)
    if any(array.dtype.hasobject for array in parts.values()) and path.suffix != ".csv":
        raise InputError(f"these data are not all arrays of numbers. Save them as {path.with_suffix('.pkl')}.")
    if path.suffix == ".npz":
        np.savez(path, **parts)  # type: ignore[arg-type]
    elif path.suffix == ".npy" and len(parts) == 1:
        np.save(path, next(iter(parts.values())))
    elif path.suffix == ".csv" and len({a.shape[:1] if a.ndim in (1, 2) else k for k, a in parts.items()}) == 1:
        tables = [pd.DataFrame(a).add_prefix(k) if a.ndim == 2 else pd.Series(a, name=k) for k, a in parts.items()]
        pd.concat(tables, axis=1).to_csv(path, index=False)
    else:
        raise InputError(f"these data are not one table. Save them as {path.with_suffix('.npz')} or .pkl.")


def _named_arrays(data: Any) -> dict[str, np.ndarray]:
    if hasattr(data, "__dataclass_fields__"):
        data = {name: getattr(data, name) for name in data.__dataclass_fields__}
    if isinstance(data, tuple) or (
        isinstance(data, list) and any(hasattr(item, "shape") and item.shape for item in data)
    ):
        data = data._asdict() if hasattr(data, "_asdict") else {f"data{at}_": item for at, item in enumerate(data)}
    items = data.items() if isinstance(data, Mapping | pd.DataFrame) else [("data", data)]
    return {str(name): np.asarray(value) for name, value in items}
