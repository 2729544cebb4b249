"""Computing a shard: draw each sample, and hand a copy to each estimator."""

import itertools
import resource
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import perf_counter
from typing import Any

from mcsim.execution.collector import Collector
from mcsim.execution.job import Job, Outcome, Shard
from mcsim.execution.notes import error_problem, problem
from mcsim.execution.samples import fingerprint, is_immutable, private_copy
from mcsim.store.schema import Note, Status
from mcsim.study.outputs import Sample
from mcsim.study.signatures import Signature
from mcsim.study.streams import Streams

FINGERPRINTED_REPS = 3
MAX_RETYPED = 4
IN_DGP, IDLE = -1, -2

# The verdicts on calls that killed their process, by (replication, position of the estimator or IN_DGP).
Verdicts = Mapping[tuple[int, int], tuple[Status, Note]]


def _stream_parameters(job: Job, values: Mapping[str, Any]) -> dict[str, Any]:
    return {} if job.common_random_numbers else {**job.fixed, **values}


def sampler(job: Job, values: Mapping[str, Any]) -> Callable[[int], Sample]:
    """The function from a replication number to its sample."""
    dgp, parameters = job.dgp.load(), {**job.fixed, **values}
    generator = Streams(job.seed, _stream_parameters(job, values)).generator
    shareable = all(map(is_immutable, parameters.values()))
    whole = {key: int(value) for key, value in parameters.items() if type(value) is float and value.is_integer()}
    if whole:
        signature = Signature(dgp, job.dgp.name)
        whole = {key: value for key, value in whole.items() if not signature.expects_float(key)}

    def draw(rep: int) -> Sample:
        try:
            sample = dgp(generator(rep), **(parameters if shareable else private_copy(parameters)))
        except TypeError:
            if (sample := _with_integers(lambda given: dgp(generator(rep), **given), parameters, whole)) is None:
                raise
        if not isinstance(sample, Sample):
            raise TypeError(f"a DGP must return mcsim.Sample(data=..., truth={{...}}), not {type(sample).__name__}.")
        return sample

    return draw


def _with_integers(call: Callable[[dict[str, Any]], Any], parameters: dict[str, Any], whole: dict[str, int]) -> Any:
    """For n = 1e3 where no annotation or default says that n is an integer. Changes as few arguments as will do."""
    names = sorted(whole, key=lambda name: (-abs(whole[name]), name))[:MAX_RETYPED]
    for count in range(1, len(names) + 1):
        for chosen in itertools.combinations(names, count):
            with suppress(TypeError):
                return call(private_copy(parameters | {name: whole[name] for name in chosen}))
    return None


def estimation(job: Job, values: Mapping[str, Any], name: str) -> Callable[[Any, int], Any]:
    """The function from data and a replication number to one estimator's answer."""
    estimator = job.estimators[name]
    function, options = estimator.function.load(), estimator.options
    if estimator.takes_rng:
        generator = Streams(job.seed, _stream_parameters(job, values), name).generator
        return lambda data, rep: function(data, rng=generator(rep), **private_copy(options))
    if options:
        return lambda data, rep: function(data, **private_copy(options))
    return lambda data, rep: function(data)


def compute(job: Job, shard: Shard, verdicts: Verdicts, position: Any) -> Outcome:
    """`position` is shared memory: it tells the supervisor which call is running, should this process die in it."""
    draw = sampler(job, shard.values)
    calls = list(enumerate(estimation(job, shard.values, name) for name in shard.estimators))
    collector = Collector(shard)
    add, add_truth, statuses, seconds = collector.add, collector.truth.add, collector.status, collector.seconds
    caught: dict[str, dict[str, Any]] = {}
    slot = count = 0
    with warnings.catch_warnings():
        warnings.simplefilter("always", append=True)  # behind the study's own filters
        warnings.showwarning = lambda *arguments, **_: _keep_warning(caught, *arguments[:4])
        began = now = after_first = perf_counter()
        deadline = began + shard.seconds
        for rep in shard.reps if isinstance(shard.reps, range) else shard.reps.tolist():
            position[0], position[1] = count, IN_DGP
            no_sample = verdicts.get((rep, IN_DGP)) if verdicts else None
            if no_sample is None:
                try:
                    sample = draw(rep)
                    add_truth(count, sample.truth)
                    if rep < FINGERPRINTED_REPS:
                        collector.fingerprints[count] = fingerprint(sample.data)
                except (Exception, SystemExit) as error:
                    no_sample = Status.ERROR, [error_problem(error, in_dgp=True)]
            from_dgp = caught.copy() if caught else None
            for index, call in calls:
                failure = no_sample or (verdicts.get((rep, index)) if verdicts else None)
                position[1] = index
                started = now = perf_counter()
                if failure is None:
                    try:
                        data = private_copy(sample.data)
                        started = perf_counter()
                        answer = call(data, rep)
                        now = perf_counter()
                        status = add(slot, answer)
                    except (Exception, SystemExit) as error:
                        now = perf_counter()
                        failure = Status.ERROR, [error_problem(error, in_dgp=False)]
                if failure is not None or caught:
                    status, note = failure or (status, [])
                    collector.problems[slot] = [*note, *caught.values()]
                    caught.clear()
                    caught.update(from_dgp or {})
                statuses.append(status)
                seconds.append(now - started)
                slot += 1
            if from_dgp:
                caught.clear()
            count += 1
            if count == 1:  # it may have paid for imports and compilation, so it does not set the pace
                after_first = now
            if now > deadline:
                break
    position[1] = IDLE
    pace = (now - after_first) / (count - 1) if count > 1 else now - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Outcome([collector.batch(count)], pace, peak)


def _keep_warning(caught: dict[str, dict[str, Any]], message: Any, category: Any, file: str, line: int) -> None:
    if len(caught) < 10:
        item = problem("warning", category.__name__, str(message), f'  File "{file}", line {line}\n')
        caught.setdefault(item["kind"], item)
