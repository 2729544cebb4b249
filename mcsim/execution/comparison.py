"""Whether two computations of the same replications agree, as a spot check, a replay or a merge needs to know."""

from enum import IntEnum

import numpy as np

from mcsim.store.schema import NOTE, SAMPLE_FINGERPRINT, VARIABLES, Segment, Status, is_answered
from mcsim.study.environment import Environment
from mcsim.study.outputs import FIELDS

RELATIVE_TOLERANCE = 1e-7  # above what another CPU does to an iterative solver, below any change of method
FINGERPRINT_TOLERANCE = 1e-10
SVD_ADVICE = (
    "One known cause is rng.multivariate_normal, whose default SVD gives wholly different draws under another BLAS "
    'kernel, while method="cholesky" does not.'
)
REPEATABLE = (Status.OK, Status.NOT_CONVERGED, Status.ERROR)  # a timeout or a crash may be the machine's doing


class Agreement(IntEnum):
    """How closely a recomputed estimate matches the stored one."""

    IDENTICAL = 0
    EQUAL_TO_ROUNDING = 1
    DIFFERENT = 2

    @property
    def label(self) -> str:
        """Return the agreement in words, such as "equal to rounding"."""
        return self.name.lower().replace("_", " ")


def compare_estimates(stored: Segment, now: Segment) -> np.ndarray:
    """Return the `Agreement` of each estimate in `now` with the stored one, over its (estimator, rep).

    The status, the numbers and the sample all count. Both segments must have the same replications.
    """
    rows = [stored.estimators.index(name) for name in now.estimators]
    status = stored.arrays["status"][rows]
    agreement = np.where(status == now.arrays["status"], Agreement.IDENTICAL, Agreement.DIFFERENT)
    for name in [*(each.variable for each in FIELDS), "truth"]:
        dim = VARIABLES[name].dims[-1]
        labels = list(dict.fromkeys([*stored.labels(dim), *now.labels(dim)]))
        old, new = (_with_labels(segment, name, labels) for segment in (stored, now))
        old = old if name == "truth" else old[rows]
        moved = ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=-1)
        differs = ~numbers_agree(name, old, new).all(axis=-1)
        agreement = np.maximum(agreement, (moved.astype(int) + differs) * is_answered(status))
    if SAMPLE_FINGERPRINT in now.arrays:
        fingerprints = (segment.arrays[SAMPLE_FINGERPRINT] for segment in (stored, now))
        agreement[:, ~numbers_agree(SAMPLE_FINGERPRINT, *fingerprints)] = Agreement.DIFFERENT
    return agreement


def _with_labels(segment: Segment, variable: str, labels: list[str]) -> np.ndarray:
    """Return a segment's variable with these labels along its last dimension, and NaN for those that it lacks."""
    *leading, last = VARIABLES[variable].dims
    shape = [len(segment.reps) if dim == "rep" else len(segment.estimators) for dim in leading]
    values = np.full([*shape, len(labels)], np.nan)
    if variable in segment.arrays:
        position = {label: at for at, label in enumerate(labels)}
        values[..., [position[label] for label in segment.labels(last)]] = segment.arrays[variable]
    return values


def explain_other_samples(disagreement: str, environment: Environment) -> str:
    """Return a statement that two processes drew one replication differently, followed by its likely cause.

    `environment` has what both of them ran on.
    """
    cause = (
        "The DGP keeps state between calls, such as a cached X, so the results depend on how the run was divided. "
        'Draw what must stay fixed in a stage with per = "cell".'
    )
    if environment.conflicts() or len(environment.cpus) > 1:
        cause = f"Their libraries or CPUs differ, which can change the draws. {SVD_ADVICE} Otherwise: {cause}"
    return f"{disagreement}. {cause}"


def sample_difference(before: Segment, now: Segment) -> str | None:
    """Describe how the samples of two one-replication segments differ, or return None if they agree.

    Their fingerprints and truths are compared, and a new error in the DGP is a difference. It is also None if `before`
    has no sample, or if the DGP now timed out or crashed.
    """
    truth = _numbers_by_name(before, "truth")
    drew = not np.isnan([_fingerprint(before), *truth.values()]).all()
    if not drew:
        return None
    for failure in now.dgp_failures.values():
        return failure.message if failure.category == Status.ERROR.label else None
    if abs(_fingerprint(before) - _fingerprint(now)) > FINGERPRINT_TOLERANCE:
        return "the data differ"
    return _describe_difference("truth", truth, _numbers_by_name(now, "truth"))


def estimate_difference(before: Segment, now: Segment, estimator: str) -> str | None:
    """Describe the first difference in an estimator's status or numbers between two one-replication segments.

    Return None if they agree to rounding, or if either side is a timeout, a crash, pending or skipped.
    """
    was = status_of(before, estimator)
    status = status_of(now, estimator)
    if was not in REPEATABLE or status not in REPEATABLE:
        return None
    if was != status:
        difference = f"the status was {was.label} and is now {status.label}"
        note = now.notes.get(int(now.arrays[NOTE][now.estimators.index(estimator), 0]))
        return f"{difference} ({note[0].message})" if note else difference
    for name in (name for each in FIELDS for name in each.variables):
        if moved := _describe_difference(
            name, _numbers_by_name(before, name, estimator), _numbers_by_name(now, name, estimator)
        ):
            return moved
    return None


def status_of(segment: Segment, estimator: str) -> Status:
    """Return an estimator's status in a segment of one replication."""
    return Status(segment.arrays["status"][segment.estimators.index(estimator), 0])


def _fingerprint(segment: Segment) -> float:
    """Return the number that `fingerprint_sample` gave in a segment of one replication, or NaN if none was recorded."""
    return float(segment.arrays[SAMPLE_FINGERPRINT][0]) if SAMPLE_FINGERPRINT in segment.arrays else np.nan


def _numbers_by_name(segment: Segment, variable: str, estimator: str | None = None) -> dict[str, float]:
    """Return one variable's numbers in a segment of one replication, by parameter or statistic."""
    if variable not in segment.arrays:
        return {}
    values = segment.arrays[variable]
    if estimator is not None:
        values = values[segment.estimators.index(estimator)]
    return dict(zip(segment.labels(VARIABLES[variable].dims[-1]), values[0].tolist(), strict=True))


def _describe_difference(variable: str, before: dict[str, float], now: dict[str, float]) -> str | None:
    """Describe the first of a variable's named numbers that differs by more than rounding, or return None."""
    if before == now:  # the usual case, which needs no arrays
        return None
    names = list(before | now)
    old = np.array([before.get(name, np.nan) for name in names])
    new = np.array([now.get(name, np.nan) for name in names])
    same = numbers_agree(variable, old, new)
    if same.all():
        return None
    at = same.argmin()
    what = "the true" if variable == "truth" else variable
    return f"{what} {names[at]} was {old[at]:.10g} and is now {new[at]:.10g}"


def numbers_agree(variable: str, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return a mask of where two arrays of a variable agree to rounding. The last axis holds one estimate's numbers.

    Floats agree within RELATIVE_TOLERANCE, and NaN agrees with NaN. Integers must be equal.
    """
    if old.dtype.kind != "f":
        return old == new
    if variable == SAMPLE_FINGERPRINT:  # only the first replications have one, so NaN agrees with anything
        return ~(np.abs(old - new) > FINGERPRINT_TOLERANCE)
    # A number that is zero but for rounding is judged on the scale of the estimate's other numbers.
    least_scale = 1.0 if variable == "statistic" else 0.0
    scale = np.where(np.isfinite(old), np.abs(old), 0).max(axis=-1, keepdims=True, initial=least_scale)
    return np.isclose(new, old, rtol=RELATIVE_TOLERANCE, atol=1e-12 * scale, equal_nan=True)
