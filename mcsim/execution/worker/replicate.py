"""Computing a shard in the child: drawing each sample, and handing a copy of it to each estimator.

A cell's first shard is also probed, to see that its functions can be repeated and that its samples vary. And each
process draws the first sample of a few cells, so that the driver sees whether all processes agree on it.

In a study with batches, a batch takes the place of a replication here: it has one number, one sample and one stream.
"""

import math
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from time import perf_counter, thread_time

import numpy as np

from mcsim.execution.comparison import estimate_difference, sample_difference
from mcsim.execution.work import (
    CALL,
    IDLE,
    IN_DGP,
    ROW,
    Defect,
    Finding,
    Outcome,
    Payload,
    Position,
    Shard,
    batch_numbers,
    pausing_timeout,
)
from mcsim.execution.worker.calls import Calls, CellStageCache, fingerprint_sample, private_copy
from mcsim.execution.worker.collector import FINGERPRINTED_REPS, Collector, error_incident, make_incident
from mcsim.store.schema import SAMPLE_FINGERPRINT, VARIABLES, Cell, Incident, Segment, Status
from mcsim.study.estimators import stages_needed
from mcsim.study.functions import Function, UserFunction
from mcsim.study.importing import pickle_study_object
from mcsim.study.outputs import FIELDS, Sample
from mcsim.study.streams import Streams, global_state
from mcsim.study.values import Arguments

# Seeding takes about 30 microseconds, which is lost in a call of this length.
CHEAP_CALL_SECONDS = 0.005

MAX_SHARD_VALUES = 2**22  # so that long vectors do not fill a worker's memory, or the driver's
MAX_WARNING_KINDS = 10  # for one estimate

QUICK_SECONDS = 2.0  # a call that takes longer is not made again
# A DGP of rare events may draw many equal samples by chance.
MAX_DRAWS = 500
MIN_DRAWS = 3
DRAWING_SECONDS = 1.0
REDRAWN_CELLS = 16  # by each process
MIN_EQUAL_ROWS = 16  # fewer neighbouring replications of a discrete estimator may well be equal by chance


class GlobalSeeder:
    """The seeding of `np.random` and `random` before each call, unless that slows a study that never uses them.

    A call that leaves the global generators alone gives the same result whether or not they were seeded. So each shard
    seeds them in its first replication, and stops there if its calls are cheap and did not use them. If it turns out
    that a later call did, the shard is computed again, and this process never stops seeding.
    """

    def __init__(self) -> None:
        self.is_needed = False
        self.is_on = True
        self._is_watching = False
        self._state: object = None  # as we last left it

    def start_shard(self) -> None:
        """Turn seeding on for a shard's first replication."""
        self.is_on = True
        self._is_watching = not self.is_needed
        self._state = None

    def seed(self, streams: Streams, rep: int) -> None:
        """Seed the global generators for the next call."""
        self._watch()
        streams.seed_globals(rep)
        if self._is_watching:
            self._state = global_state()

    def end_first_replication(self, seconds_per_call: float) -> None:
        """Turn seeding off, if the first replication's calls were cheap and did not need it."""
        self._watch()
        self._is_watching = False
        self.is_on = self.is_needed or seconds_per_call > CHEAP_CALL_SECONDS

    def end_shard(self) -> bool:
        """Return whether every call that used the global generators found them seeded.

        If not, seeding stays on from now on, and the caller must compute the shard again.
        """
        if self.is_on or global_state() == self._state:
            return True
        self.is_needed = True
        return False

    def _watch(self) -> None:
        """Note that seeding is needed, if the last call drew from the global generators."""
        if self._is_watching and self._state is not None and global_state() != self._state:
            self.is_needed = True
            self._is_watching = False


@dataclass(frozen=True)
class Failure:
    """The status and the cause of an estimate that has no answer."""

    status: Status
    cause: Incident


# The calls that killed an earlier child and are not to be made again, by (replication, call). A call is IN_DGP, the
# position of an estimator in the shard, or after those the position of a stage in the study.
KnownFailures = Mapping[tuple[int, int], Failure]


class ShardRunner:
    """The loaded study in one child process, which computes its shards."""

    def __init__(self, payload: Payload, position: Position) -> None:
        self.payload = payload
        self.position = position
        self.batch_size = payload.batch or 1
        self.seeder = GlobalSeeder()
        self._is_cold = True
        self._loaded = {id(function): function.load() for function in payload.functions}
        self.fingerprints: list[float] = []  # of each sample in the last shard, if that asked for a probe
        self._cell_stages = CellStageCache(lambda: pausing_timeout(position))
        self._redrawn: dict[Cell, float] = {}  # the seconds that each took

    def calls(self, shard: Shard) -> Calls:
        """Return the study's functions, bound to the values of a shard's cell."""
        return Calls(self.payload, shard.values, self._load, self._cell_stages)

    def _load(self, function: Function) -> UserFunction:
        """Return the callable that was loaded for a function when the child started."""
        return self._loaded[id(function)]

    def compute(self, shard: Shard, known_failures: KnownFailures) -> Outcome:
        """Compute a shard. If a call used the global generators while they were unseeded, compute it again."""
        staged_before = self._cell_stages.seconds
        outcome = self._compute(shard, known_failures)
        if not self.seeder.end_shard():
            outcome = self._compute(shard, known_failures)
        outcome.cell_stage_seconds = self._cell_stages.seconds - staged_before
        return outcome

    def samples(self, shard: Shard, reps: Iterable[int]) -> Iterator[Sample]:
        """Yield the samples of these replications in a shard's cell, for a probe.

        Warnings are dropped, and a crash here is blamed on no replication.
        """
        draw, streams = self.calls(shard).sampler()
        for rep in reps:
            streams.seed_globals(rep)
            with warnings.catch_warnings(action="ignore"):
                sample = draw(rep)
            yield sample

    def redraw_first_sample(self, shard: Shard, outcome: Outcome) -> list[float]:
        """Draw replication 0 of a computed shard's cell, and return its fingerprint in a list, or [] if none is drawn.

        A DGP that keeps state, such as a cached X, draws it differently in a process that began elsewhere. A process
        does this once in each of its first few cells, for at most QUICK_SECONDS in all.
        """
        seconds = outcome.shared_seconds() * self.batch_size
        is_spent = len(self._redrawn) >= REDRAWN_CELLS or sum(self._redrawn.values()) + seconds > QUICK_SECONDS
        if shard.cell in self._redrawn or is_spent:
            return []
        self._redrawn[shard.cell] = seconds
        try:
            (sample,) = self.samples(shard, [0])
            fingerprint = fingerprint_sample([sample.data, sample.truth])
        except (Exception, SystemExit):  # the shard that has replication 0 reports this
            return []
        return [] if math.isnan(fingerprint) else [fingerprint]

    def _compute(self, shard: Shard, known_failures: KnownFailures) -> Outcome:
        """Compute a shard's replications once, until its time is up or its results would be too large."""
        replicator = _Replicator(self, shard, known_failures)
        numbers = batch_numbers(shard.reps, self.batch_size)
        reps = numbers if isinstance(numbers, range) else numbers.tolist()
        collector = replicator.collector
        self.seeder.start_shard()
        with warnings.catch_warnings():
            warnings.simplefilter("always", append=True)  # behind the study's own filters
            warnings.showwarning = replicator.keep_warning
            began = perf_counter() - self._cell_stages.seconds
            busy_before = thread_time()  # which another process cannot inflate
            replicator.replicate(reps[:1], math.inf)
            self.seeder.end_first_replication((thread_time() - busy_before) / (1 + len(shard.estimators)))
            reps = reps[: 1 + MAX_SHARD_VALUES // collector.width]
            began += self._cell_stages.seconds  # stages per cell take none of a later replication's time
            deadline = began + shard.seconds
            after_first = perf_counter()
            replicator.fingerprint_seconds = 0.0
            replicator.replicate(reps[1:], deadline)
            later_seconds = perf_counter() - after_first - replicator.fingerprint_seconds
        self.position[CALL] = IDLE
        self.fingerprints = replicator.fingerprints
        # The first replication may have paid for imports and compilation, so it sets the pace only if it is alone.
        pace = later_seconds / (collector.count - 1) if collector.count > 1 else after_first - began
        segment = collector.segment()
        is_cold = self._is_cold and collector.count == 1
        self._is_cold = False
        return Outcome([segment], pace * collector.count / len(segment.reps), _peak_memory(), is_cold=is_cold)


def _peak_memory() -> int:
    """Return this process's peak resident memory, in bytes."""
    import resource  # here, so that the module can be imported on Windows

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class _Replicator:
    """The loop over one shard's replications, which hands every answer, error and warning to a collector."""

    def __init__(self, runner: ShardRunner, shard: Shard, known_failures: KnownFailures) -> None:
        payload = runner.payload
        calls = runner.calls(shard)
        self.collector = Collector(shard, payload.batch)
        self.fingerprints: list[float] = []
        self.fingerprint_seconds = 0.0  # only a cell's first replications spend these, so the pace leaves them out
        self._is_probed = shard.probe
        self._draw, self._dgp_streams = calls.sampler()
        self._estimations = []
        self._dgp_stages = calls.dgp_stages
        used = set(self._dgp_stages)
        for index, name in enumerate(shard.estimators):
            needed = stages_needed(payload.estimators[name].stages, payload.stages)
            self._estimations.append((index, needed, *calls.estimator(name)))
            used.update(needed)
        calls_of_stages = enumerate(payload.stages, start=len(shard.estimators))
        self._stages = {name: (call, *calls.stage(name)) for call, name in calls_of_stages if name in used}
        self._staged: Arguments = {}  # the stages' results, failures and warnings are of the current replication
        self._stage_failures: dict[str, Failure] = {}
        self._stage_warnings: dict[str, dict[str, Incident]] = {}
        self._known_failures = known_failures
        self._position = runner.position
        self._seeder = runner.seeder
        self._warnings: dict[str, Incident] = {}  # by kind, for the estimate under way

    def replicate(self, reps: Sequence[int], deadline: float) -> None:
        """Compute these replications in order, stopping early once `perf_counter` passes the deadline.

        Each draws its sample, and runs every estimator on a copy of it, after the stages that the estimator needs.
        """
        # This loop is most of the cost of a cheap replication, so it avoids calls and attribute lookups.
        collector = self.collector
        position = self._position
        known_failures = self._known_failures
        seeder = self._seeder
        caught = self._warnings
        for row, rep in enumerate(reps, start=collector.count):
            if perf_counter() > deadline:
                return
            position[ROW] = row
            if self._stages:
                self._staged.clear()
                self._stage_failures.clear()
            data, no_sample = self._sample(row, rep)
            from_dgp = self._take_warnings() if caught else None
            for index, stages, estimate, streams in self._estimations:
                if from_dgp:
                    caught.update(from_dgp)
                failure = no_sample or (known_failures.get((rep, index)) if known_failures else None)
                if stages and failure is None:
                    failure = self._prepare(stages, data, rep)
                position[CALL] = index
                if failure is not None:
                    collector.add_failure(failure.status, 0.0, failure.cause)
                else:
                    if seeder.is_on:
                        seeder.seed(streams, rep)
                    started = None
                    try:
                        own_data = private_copy(data)
                        started = perf_counter()
                        answer = estimate(own_data, rep, self._staged)
                        collector.add_answer(answer, perf_counter() - started)
                    except (Exception, SystemExit) as error:
                        seconds = 0.0 if started is None else perf_counter() - started
                        collector.add_failure(Status.ERROR, seconds, error_incident(error))
                if caught:
                    collector.add_warnings(self._take_warnings().values())

    def _take_warnings(self) -> dict[str, Incident]:
        """Remove and return the warnings that have been caught, by kind."""
        taken = self._warnings.copy()
        self._warnings.clear()
        return taken

    def _sample(self, row: int, rep: int) -> tuple[object, Failure | None]:
        """Draw a sample and record its truth. Return its data and None, or None and the DGP's failure."""
        failure = self._known_failures.get((rep, IN_DGP)) if self._known_failures else None
        if self._dgp_stages and failure is None:
            failure = self._prepare(self._dgp_stages, None, rep)
        self._position[CALL] = IN_DGP
        if failure is None:
            if self._seeder.is_on:
                self._seeder.seed(self._dgp_streams, rep)
            try:
                sample = self._draw(rep)
                self.collector.add_truth(row, sample.truth)
                if rep < FINGERPRINTED_REPS or self._is_probed:
                    self._fingerprint(rep, sample.data)
                return sample.data, None
            except (Exception, SystemExit) as error:
                failure = Failure(Status.ERROR, error_incident(error, in_dgp=True))
        self.collector.dgp_failures[rep] = failure.cause
        if self._is_probed:
            self.fingerprints.append(math.nan)
        return None, failure

    def _fingerprint(self, rep: int, data: object) -> None:
        """Reduce a sample's data to one number, and keep it so that another draw can be compared with this one.

        It is stored for a cell's first FINGERPRINTED_REPS replications. In a shard that tests whether the study can be
        repeated, it also goes into `fingerprints`. The time that this takes is added to `fingerprint_seconds`.
        """
        began = perf_counter()
        fingerprint = fingerprint_sample(data)
        if rep < FINGERPRINTED_REPS:
            self.collector.fingerprints[rep] = fingerprint
        if self._is_probed:
            self.fingerprints.append(fingerprint)
        self.fingerprint_seconds += perf_counter() - began

    def _prepare(self, stages: list[str], data: object, rep: int) -> Failure | None:
        """Run each of `stages` that has not yet run in this replication, in order, and stop at the first that fails.

        Return that failure, or None if all succeeded. A stage's warnings count for each estimator that needs it.
        """
        own_warnings = self._take_warnings()
        failure = None
        for name in stages:
            if name not in self._staged and name not in self._stage_failures:
                self._run_stage(name, data, rep)
                self._stage_warnings[name] = self._take_warnings()
            own_warnings.update(self._stage_warnings[name])
            if failure := self._stage_failures.get(name):
                break
        self._warnings.update(own_warnings)
        return failure

    def _run_stage(self, name: str, data: object, rep: int) -> None:
        """Run one stage on a copy of the data, and keep its result or its failure."""
        call, run, streams = self._stages[name]
        failure = self._known_failures.get((rep, call))
        if failure is None:
            self._position[CALL] = call
            if self._seeder.is_on:
                self._seeder.seed(streams, rep)
            try:
                self._staged[name] = run(private_copy(data), rep, self._staged)
                return
            except (Exception, SystemExit) as error:
                failure = Failure(Status.ERROR, error_incident(error))
        place = f"In the stage {name}, "
        cause = replace(failure.cause, kind=place + failure.cause.kind, message=place + failure.cause.message)
        self._stage_failures[name] = Failure(failure.status, cause)

    def keep_warning(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: object = None,
        line: str | None = None,
    ) -> None:
        """Record a warning for the call under way. This stands in for `warnings.showwarning`."""
        if len(self._warnings) < MAX_WARNING_KINDS:
            item = make_incident("warning", category.__name__, str(message), f'  File "{filename}", line {lineno}\n')
            self._warnings.setdefault(item.kind, item)


_NOT_REPEATED = Failure(Status.TIMEOUT, Incident(Status.TIMEOUT.label, "too slow to repeat", ""))


def probe(runner: ShardRunner, shard: Shard, outcome: Outcome) -> list[Finding]:
    """Test that a computed shard's functions can be repeated and that its samples vary, and return what is wrong.

    Return [] with no test if the DGP and the stages take more than QUICK_SECONDS in a replication. An estimator that
    takes that long is not run again.
    """
    (segment,) = outcome.segments
    if outcome.shared_seconds() * runner.batch_size > QUICK_SECONDS:
        return []
    fingerprints = runner.fingerprints
    findings = _find_unrepeatable(runner, shard, segment) + _find_unbatched(segment, runner.batch_size)
    has_several = len(shard.reps) > 1 and not segment.dgp_failures
    if has_several and len(np.unique(fingerprints)) == 1 and _always_draws_the_same(runner, shard):
        findings.append(Finding(Defect.SAME_SAMPLE, shard.cell))
    return findings


def _find_unrepeatable(runner: ShardRunner, shard: Shard, segment: Segment) -> list[Finding]:
    """Compute a segment's last replication again, and return a finding for each estimator that differs.

    If the sample itself differs, return only one finding, for the DGP. The last replication is used because the first
    may have been slowed by compilation.
    """
    before = _with_fingerprint(segment.take(np.array([-1])), runner.fingerprints[-1])
    rep = int(before.reps[0])
    slow = np.flatnonzero(before.arrays["seconds"][:, 0] * runner.batch_size > QUICK_SECONDS).tolist()
    not_repeated = {(rep // runner.batch_size, at): _NOT_REPEATED for at in slow}
    again = runner.compute(replace(shard, reps=range(rep, rep + 1)), not_repeated)
    now = _with_fingerprint(again.segments[0], runner.fingerprints[-1])
    if sample_difference(before, now):
        return [Finding(Defect.UNREPEATABLE, shard.cell)]
    moved = [name for name in shard.estimators if estimate_difference(before, now, name)]
    return [Finding(Defect.UNREPEATABLE, shard.cell, name) for name in moved]


def _find_unbatched(segment: Segment, batch_size: int) -> list[Finding]:
    """Return a finding for each function with a number that changes from one batch to the next, but never within one.

    That is the sign of a forgotten axis: a plain number holds for its whole batch. A statistic may rightly be one for
    each batch, as a count of iterations is, so it counts only if nothing else in the answer differs by replication.
    """
    in_one_batch = np.diff(segment.reps // batch_size) == 0
    if in_one_batch.sum() < MIN_EQUAL_ROWS:
        return []
    subjects: dict[str | None, str] = {}
    has_rows: set[str | None] = set()
    for name in filter(segment.arrays.__contains__, ["truth", *(each.variable for each in FIELDS)]):
        values = segment.arrays[name][None] if name == "truth" else segment.arrays[name]
        sources = [None] if name == "truth" else segment.estimators
        changes = (values[:, 1:] < values[:, :-1]) | (values[:, 1:] > values[:, :-1])  # a NaN is no change
        within_batch = np.asarray(changes[:, in_one_batch].any(axis=1))
        has_rows.update(sources[row] for row in np.nonzero(within_batch)[0])
        for row, column in np.argwhere(changes.any(axis=1) & ~within_batch).tolist():
            if name != "statistic" or sources[row] not in has_rows:
                label = segment.labels(VARIABLES[name].dims[-1])[column]
                subjects.setdefault(sources[row], f"the {name} of {label}")
    return [Finding(Defect.UNBATCHED, segment.cell, source, subject) for source, subject in subjects.items()]


def _with_fingerprint(segment: Segment, fingerprint: float) -> Segment:
    """Return a one-replication segment with its sample's fingerprint set."""
    return replace(segment, arrays=segment.arrays | {SAMPLE_FINGERPRINT: np.array([fingerprint])})


def _always_draws_the_same(runner: ShardRunner, shard: Shard) -> bool:
    """Return whether the DGP gives exactly the same sample in many replications.

    Equal fingerprints are only a hint, since they skip most of a long array.
    """
    deadline = time.monotonic() + DRAWING_SECONDS
    distinct = set()
    try:
        for rep, sample in enumerate(runner.samples(shard, range(MAX_DRAWS)), start=1):
            distinct.add(pickle_study_object([sample.data, sample.truth]))
            if len(distinct) > 1 or (rep >= MIN_DRAWS and time.monotonic() > deadline):
                break
    except (Exception, SystemExit):  # the samples then differ at least in that
        return False
    return len(distinct) == 1
