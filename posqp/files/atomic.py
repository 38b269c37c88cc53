"""Files are written whole or not at all."""

import os
import shutil
import stat
import uuid
from pathlib import Path

from posqp.core.errors import InputError


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write beside `path`, then rename. Text is UTF-8. A link is followed, and permissions are kept."""
    payload = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    target = Path(os.path.expanduser(path))
    try:
        require_writable(target)
        if target.exists() and not target.is_file():
            target.write_bytes(payload)  # a pipe or a device must not be replaced
        else:
            _replace(Path(os.path.realpath(target)), payload)
    except OSError as error:
        raise InputError(f"{path}: could not be written ({error.strerror})") from error


def require_writable(path: Path) -> None:
    """A rename would replace even a protected file, and the system lets root write to any."""
    if path.is_file() and not (path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise InputError(f"{path}: found a write-protected file, expected a new or writable one")


def _replace(target: Path, payload: bytes) -> None:
    draft = target.with_name(f".posqp-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(payload)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
