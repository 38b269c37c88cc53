"""Finding and decoding the user's files. Every text file is read through here."""

import codecs
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from posqp.core.errors import Error, InputError

MINUS_SIGNS = "−–‐‑‒－"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]


def find_file(name: str, folder: Path | None) -> Path | None:
    """The file of this name, relative to `folder`. Backslashes from Windows separate folders too."""
    for spelling in (name, name.replace("\\", "/")):
        path = Path(folder or "", os.path.expanduser(spelling))
        if os.path.isfile(path):
            return path
    return None


def require_file(name: str, folder: Path | None) -> Path:
    if (path := find_file(name, folder)) is None:
        raise InputError(f"{Path(folder or '', name)}: found no such file")
    return path


@contextmanager
def reading(path: Path, expected: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into an InputError."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(f"{path}: could not be read as {expected} ({cause[:200]})") from error


def read_start(path: Path) -> bytes:
    """The first bytes, which tell formats apart more reliably than the name does."""
    with reading(path, "a file"), path.open("rb") as file:
        return file.read(520)


def read_text(path: Path) -> str:
    """The text of a file in any usual encoding, with plain line ends."""
    with reading(path, "text"):
        text = _decode(path.read_bytes(), path).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: found binary data, expected text")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text.replace("\ufeff", "").replace("\u200b", "")


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        text = raw.decode(errors="replace")
    # A stray byte does not make a file that is otherwise UTF-8 a legacy one.
    multibyte = len(raw.decode(errors="ignore").encode()) - len(raw.decode("ascii", "ignore"))
    if multibyte > 3 * text.count("\ufffd"):
        return text
    if (page := _code_page(raw)) != "cp1252":
        warnings.warn(
            f"{path}: guessed the encoding {page}; if names look wrong, save it as UTF-8", stacklevel=1
        )
    return raw.decode(page, errors="replace")


def _code_page(raw: bytes) -> str:
    """A guess, on which only names depend. Western text has lone accents; other scripts have long runs."""
    if re.search(rb"[\x80-\xff]{4}", raw):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", raw[:100_000]))
        if (best := from_bytes(words, cp_isolation=_OTHER_SCRIPTS).best()) is not None:
            return best.encoding
    return "cp1252"
