"""The decorator for numba kernels, with a cache that is safe on clusters and in read-only installs."""

import fcntl
import functools
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import config


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit`, cached across runs, with numpy's rules for division by zero. Use as @kernel or @kernel(...)."""
    if function is None:
        return functools.partial(kernel, **options)
    options.setdefault("error_model", "numpy")
    root = _cache_root()
    if root is None:
        return numba.njit(**options)(function)
    settings: Any = config
    previous = settings.CACHE_DIR
    settings.CACHE_DIR = str(root / _kernel_digest(Path(inspect.getfile(function)).parent))
    try:
        compiled = numba.njit(cache=True, **options)(function)
    finally:
        settings.CACHE_DIR = previous
    if cache := getattr(compiled, "_cache", None):
        cache.save_overload = functools.partial(_save_alone, cache.save_overload, root / "lock")
    return compiled


@functools.cache
def _kernel_digest(family: Path) -> str:
    """numba notices an edit to a kernel's own file, but not to one that it calls in another file."""
    texts = [path.read_bytes() for path in sorted({*family.glob("*.py"), *Path(__file__).parent.glob("*.py")})]
    return hashlib.sha256(b"".join(text for text in texts if b"@kernel" in text)).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    """Concurrent compiles corrupt a cache on NFS, so SLURM jobs keep theirs on the node."""
    candidates = [Path(tempfile.gettempdir()) / f"mcsim-kernels-{os.getuid()}"]
    if "SLURM_JOB_ID" not in os.environ:
        candidates.insert(0, Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "mcsim")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        candidates.insert(0, Path(chosen) / "mcsim")
    for folder in candidates:
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds machine code, so nobody else may be able to write to it.
            if folder.lstat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022:
                (folder / "lock").touch()
                return folder
    return None


def _save_alone(save: Callable[..., None], lock: Path, *arguments: Any) -> None:
    """Two processes that update numba's index at once can give one file name to two signatures."""
    with suppress(OSError), lock.open("a") as file:  # a full disk costs the cache, not the estimate
        fcntl.flock(file, fcntl.LOCK_EX)
        save(*arguments)
