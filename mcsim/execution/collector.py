"""Gathering the answers of many replications into arrays, at little cost per answer."""

from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.execution.job import Shard
from mcsim.execution.notes import note_code, problem
from mcsim.store.schema import FINGERPRINT, NOTE, PER_PARAMETER, Batch, Note, Status
from mcsim.study.outputs import Estimate

_OK, _NOT_CONVERGED = int(Status.OK), int(Status.NOT_CONVERGED)


class _Rows:
    """Mappings from names to numbers, each under a row number. Rows with the same names are kept together."""

    def __init__(self, what: str) -> None:
        self._what = what
        self.groups: dict[tuple[str, ...], tuple[list[int], array[float]]] = {}

    def add(self, row: int, named: Any) -> None:
        if type(named) is not dict:
            named = self._as_dict(named)
        names = tuple(named)
        try:
            numbers = array("d", named.values())
        except (TypeError, OverflowError):
            raise TypeError(self._explain(named)) from None
        group = self.groups.get(names)
        if group is None:
            self._check_names(names)
            group = self.groups[names] = ([], array("d"))
        group[0].append(row)
        group[1].extend(numbers)

    def _as_dict(self, named: Any) -> dict[str, Any]:
        if not (isinstance(named, Mapping) or type(named).__name__ == "Series"):
            raise TypeError(
                f"{self._what} must map names to numbers, as in {{'beta': 1.0}}, but got {type(named).__name__}."
            )
        result = dict(zip(named.keys(), named.values() if isinstance(named, Mapping) else named.tolist(), strict=True))
        if len(result) < len(named):
            raise ValueError(f"a name appears twice in {self._what}. Make the names distinct.")
        return result

    def _check_names(self, names: tuple[Any, ...]) -> None:
        for name in names:
            if not isinstance(name, str) or not name:
                raise TypeError(f"the names in {self._what} must be text, but one is {name!r}. Name the values.")
            if name == "average":
                raise ValueError(f"tables use the name 'average' for their own row. Rename it in {self._what}.")

    def _explain(self, named: dict[str, Any]) -> str:
        name = next((key for key, value in named.items() if not isinstance(value, float | np.number)), None)
        return f"{self._what} must hold one number per name, but {name!r} is {named.get(name)!r:.60}."  # type: ignore[arg-type]

    def names(self) -> list[str]:
        return [name for names in self.groups for name in names]

    def dense(self, rows: int, columns: tuple[str, ...]) -> np.ndarray:
        table = np.full((rows, len(columns)), np.nan)
        position = {name: at for at, name in enumerate(columns)}
        for names, (at, numbers) in self.groups.items():
            if names:
                table[np.ix_(at, [position[name] for name in names])] = np.array(numbers).reshape(len(at), -1)
        return table


class Collector:
    """Estimates are numbered by slot: replication by replication, and by estimator within each."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._rows = {name: _Rows(f"Estimate.{name}") for name in PER_PARAMETER[1:]}
        self._rows |= {"estimate": _Rows("an estimator's result"), "statistic": _Rows("Estimate.statistics")}
        self._add_values = self._rows["estimate"].add
        self.truth = _Rows("Sample.truth")
        self.status: list[int] = []
        self.seconds: list[float] = []
        self.fingerprints: dict[int, float] = {}
        self.problems: dict[int, Note] = {}

    def add(self, slot: int, answer: Any) -> int:
        """Keep an estimator's answer, and return its status."""
        if not isinstance(answer, Estimate):
            self._add_values(slot, answer)
            return _OK
        if answer.values is not None:
            self._add_values(slot, answer.values)
        if answer.se is not None:
            self._rows["se"].add(slot, answer.se)
        if answer.lower is not None:
            self._rows["lower"].add(slot, answer.lower)
        if answer.upper is not None:
            self._rows["upper"].add(slot, answer.upper)
        if answer.statistics is not None:
            self._rows["statistic"].add(slot, answer.statistics)
        return _OK if answer.converged else _NOT_CONVERGED

    def batch(self, count: int) -> Batch:
        shard, width = self._shard, len(self._shard.estimators)
        named = [self.truth, *(self._rows[name] for name in PER_PARAMETER)]
        parameters = tuple(dict.fromkeys(str(name) for rows in named for name in rows.names()))
        statistics = tuple(dict.fromkeys(map(str, self._rows["statistic"].names())))
        status = np.array(self.status, dtype=np.int8)
        by_slot = {
            name: rows.dense(len(status), statistics if name == "statistic" else parameters)
            for name, rows in self._rows.items()
            if rows.groups
        }
        self._fail_non_numbers(status, by_slot)
        for table in by_slot.values():
            table[status > _NOT_CONVERGED] = np.nan
        codes, notes = np.zeros(len(status), dtype=np.int64), dict[int, Note]()
        for slot, note in self.problems.items():
            codes[slot] = code = note_code(shard.estimators[slot % width], note)
            if code not in notes:
                notes[code] = [item | {"cell": shard.cell, "rep": int(shard.reps[slot // width])} for item in note]
        by_slot |= {"status": status, "seconds": np.array(self.seconds), NOTE: codes}
        arrays = {name: table.reshape(count, width, *table.shape[1:]).swapaxes(0, 1) for name, table in by_slot.items()}
        arrays["truth"] = self.truth.dense(count, parameters)
        if self.fingerprints:
            arrays[FINGERPRINT] = np.full(count, np.nan)
            arrays[FINGERPRINT][list(self.fingerprints)] = list(self.fingerprints.values())
        return Batch(shard.cell, np.array(shard.reps[:count]), shard.estimators, arrays, parameters, statistics, notes)

    def _fail_non_numbers(self, status: np.ndarray, by_slot: dict[str, np.ndarray]) -> None:
        """An answer that is infinite, or holds no number at all, is a failure even though nothing was raised."""
        has_number = np.zeros(len(status), dtype=bool)
        names_parameters = np.zeros(len(status), dtype=bool)
        for names, (slots, _) in self._rows["estimate"].groups.items():
            names_parameters[slots] = bool(names)
        for name in by_slot.keys() - {"se"}:
            has_number |= ~np.isnan(by_slot[name]).all(axis=1) & ~(names_parameters & (name == "statistic"))
        if "estimate" in by_slot:
            has_number &= ~np.isinf(by_slot["estimate"]).any(axis=1)
        reason = problem("error", "NotANumber", "the estimator returned nan, an infinite value or nothing.")
        for slot in np.flatnonzero(~has_number & (status == _OK)).tolist():
            status[slot] = Status.ERROR
            self.problems[slot] = [reason, *self.problems.get(slot, [])]
