"""Errors and warnings as text, grouped into kinds."""

import hashlib
import re
import traceback
from pathlib import Path
from typing import Any

from mcsim.store.schema import Note

_VARYING = re.compile(r"0x[0-9a-f]+|(?<![A-Za-z_\d])[-+]?\d+\.?\d*(e[-+]?\d+)?")
_LIMIT = 8000


def problem(category: str, title: str, message: str, details: str = "") -> dict[str, Any]:
    """Messages that differ only in their numbers are of one kind."""
    first_line = _VARYING.sub("#", message.strip().split("\n")[0])[:120]
    return {
        "category": category,
        "kind": f"{title}: {first_line}" if first_line else title,
        "message": f"{title}: {message}"[:_LIMIT],
        "traceback": details[-_LIMIT:],
    }


def error_problem(error: BaseException, in_dgp: bool) -> dict[str, Any]:
    frames = error.__traceback__
    while frames is not None and Path(frames.tb_frame.f_code.co_filename).parent == Path(__file__).parent:
        frames = frames.tb_next
    details = "".join(traceback.format_exception(type(error), error, frames))
    try:
        message = str(error)
    except Exception:
        message = "(its message cannot be shown)"
    return problem("error", type(error).__name__ + (" in the DGP" if in_dgp else ""), message, details)


def note_code(estimator: str, note: Note) -> int:
    """The same in every process, and never 0."""
    text = "\n".join([estimator, *sorted(item["kind"] for item in note)])
    return int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:7], "big") + 1
