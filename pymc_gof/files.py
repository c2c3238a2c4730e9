"""Replace a file atomically, so that a crash or a full disk leaves its old content intact."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def resolve_path(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path with ``~`` expanded and symbolic links followed.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Path
    """
    return Path(path).expanduser().resolve()


@contextlib.contextmanager
def open_for_replacement(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` if the block ends without an exception.

    Parameters
    ----------
    path : Path
        The destination. If it exists, its permissions are preserved.

    Yields
    ------
    BinaryIO
        The temporary file, open for writing.
    """
    temporary_path = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary_path.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary_path)
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)
