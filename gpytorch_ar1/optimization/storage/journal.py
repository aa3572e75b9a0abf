"""An append-only file of JSON lines that one process writes and that survives a kill at any byte."""

import errno
import json
import os
import sys
import weakref
from codecs import BOM_UTF8
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

FORMAT = "gpytorch_ar1.study"
VERSION = 1

Record = dict[str, Any]

_HEADER_START = json.dumps({"format": FORMAT}).removesuffix("}").encode()
_open_files: weakref.WeakSet[FileIO] = weakref.WeakSet()


class Journal:
    """A locked journal. Opening one changes no byte of it; the first `append` drops a line that was cut short.

    Attributes:
        path: The file.
        header: Its first line.
        records: The lines after the header, as they were on opening.
    """

    def __init__(self, path: str | os.PathLike[str], header: Record) -> None:
        """Open the journal at ``path``, or start one with ``header`` if there is none."""
        self.path = Path(path).expanduser()
        self._file = _open_locked(self.path)
        self._close = weakref.finalize(self, self._file.close)
        try:
            content = self._file.readall()
            self._intact_size = _intact_size(content)
            self._lacks_newline = self._intact_size > 0 and not content[: self._intact_size].endswith(b"\n")
            if self._intact_size == 0 and _could_start_a_header(content):
                self.header = {"format": FORMAT, "version": VERSION} | header
                self.records: list[Record] = []
                self.append(self.header)
                _sync_folders(self.path)
            else:
                self.header, *self.records = _read_lines(content[: self._intact_size], self.path)
        except BaseException:
            self.close()
            raise

    def append(self, *records: Record) -> None:
        """Add a line per record, and return once they are on the disk."""
        if self._file.closed:
            raise ValueError(f"The journal {self.path} is closed. Open a new Study on it to go on.")
        lines = "".join(json.dumps(record, allow_nan=False) + "\n" for record in records)
        data = b"\n" * self._lacks_newline + lines.encode()
        self._file.truncate(self._intact_size)
        self._file.seek(self._intact_size)
        written = 0
        while written < len(data):
            written += self._file.write(data[written:])
        os.fsync(self._file.fileno())
        self._intact_size, self._lacks_newline = self._intact_size + len(data), False

    def close(self) -> None:
        """Release the file to other writers."""
        self._close()


def read_journal(path: str | os.PathLike[str]) -> list[Record]:
    """The header and the records that are finished by now. It takes no lock, so a writer may be at work."""
    path = Path(path).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path} ({error.strerror}). Pass the path of a study's journal.") from error
    if not (size := _intact_size(content)) and _could_start_a_header(content):
        raise ValueError(f"The journal {path} has no first line yet. Read it again once its study has started.")
    return _read_lines(content[:size], path)


def _sync_folders(path: Path) -> None:
    """A new file survives a power cut only once the folders that name it, which may be new too, are on the disk."""
    for folder in path.resolve().parents:
        with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _parse(line: bytes) -> Record | None:
    try:
        record = json.loads(line.removeprefix(BOM_UTF8))
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _intact_size(content: bytes) -> int:
    """The length of ``content`` without a last line that its writer did not finish."""
    last_line_start = content.rfind(b"\n") + 1
    return last_line_start if _parse(content[last_line_start:]) is None else len(content)


def _could_start_a_header(content: bytes) -> bool:
    return _HEADER_START.startswith(content.removeprefix(BOM_UTF8)[: len(_HEADER_START)])


def _read_lines(content: bytes, path: Path) -> list[Record]:
    first_line, *lines = content.split(b"\n")
    header = _parse(first_line)
    if header is None or header.get("format") != FORMAT:
        raise ValueError(f"{path} exists and is not a study's journal. Pass another path as storage.")
    if header.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {header.get('version')!r}, and this release reads version {VERSION}. "
            "Upgrade gpytorch_ar1 to open it."
        )
    records = [header]
    for number, line in enumerate(lines, start=2):
        if (record := _parse(line)) is not None:
            records.append(record)
        elif line.strip():
            raise ValueError(f"Line {number} of the journal {path} is damaged. Repair that line or restore a copy.")
    return records


def _open_locked(path: Path) -> FileIO:
    """The operating system holds the lock, so it ends with the process however that ends."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = FileIO(path, "a+")
    except OSError as error:
        raise ValueError(f"Cannot open {path} ({error.strerror}). Pass a writable file's path as storage.") from error
    try:
        _lock(file)
    except OSError as error:
        file.close()
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            raise ValueError(f"Cannot lock {path} ({error.strerror}). Keep the journal on a local disk.") from error
        raise ValueError(
            f"The journal {path} is in use by another Study, in this process or another. "
            "Call close() on that one, or pass another path as storage."
        ) from error
    _open_files.add(file)
    file.seek(0)
    return file


if sys.platform == "win32":
    import msvcrt

    def _lock(file: FileIO) -> None:
        # A Windows lock also bars readers, so take a byte far past the journal's end.
        file.seek(2**31 - 2)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(file: FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _close_inherited_files() -> None:
        """A forked worker shares its parent's lock, and would keep it after the parent was killed."""
        for file in _open_files:
            file.close()

    os.register_at_fork(after_in_child=_close_inherited_files)
