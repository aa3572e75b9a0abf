"""An append-only file of JSON lines that one process writes and that survives a kill at any byte."""

import errno
import hashlib
import json
import os
import sys
import weakref
from codecs import BOM_UTF8
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

from gpytorch_ar1.errors import warn

FORMAT = "gpytorch_ar1.study"
# A journal stays at version 1 until it holds something that readers of that version would misread.
VERSION = 2

Record = dict[str, Any]

_HEADER_START = json.dumps({"format": FORMAT}).removesuffix("}").encode()
_open_files: weakref.WeakSet[FileIO] = weakref.WeakSet()


class Journal:
    """A locked journal. Opening one changes no byte of it; the first `append` drops a line that was cut short.

    Attributes:
        path: The file.
        header: Its first line, or the last later line that replaces it.
        records: The other lines, as they were on opening.
    """

    def __init__(self, path: str | os.PathLike[str], header: Record) -> None:
        """Open the journal at ``path``, or start one with ``header`` if there is none."""
        self.path = Path(path).expanduser().absolute()  # A simulator may change the working folder.
        self._hold(_open_locked(self.path))
        try:
            content = self._file.readall()
            intact = content[: _intact_size(content)]
            self._intact_size, self._digest = len(intact), hashlib.sha256(intact)
            self._lacks_newline = bool(intact) and not intact.endswith(b"\n")
            if not intact and _could_start_a_header(content):
                self.records: list[Record] = []
                self.write_header(header)
                _sync_folders(self.path)
            else:
                self.header, *self.records = _read_lines(intact, self.path)
        except BaseException:
            self.close()
            raise

    def write_header(self, header: Record) -> None:
        """Write a line that describes the study from now on. Readers of version 1 refuse a journal with two."""
        header = {"format": FORMAT, "version": 1} | header | ({"version": VERSION} if self._intact_size else {})
        self.append(header)
        self.header = header

    def append(self, *records: Record) -> None:
        """Add a line per record, and return once they are on the disk."""
        if self._file.closed:
            raise ValueError(f"The journal {self.path} is closed. Open a new Study on it to go on.")
        lines = "".join(json.dumps(record, allow_nan=False) + "\n" for record in records)
        data = b"\n" * self._lacks_newline + lines.encode()
        try:
            self._follow_path()
            self._write_at(self._intact_size, data)
        except OSError as error:
            reason = f"Cannot write to the journal {self.path}: {error.strerror or error}."
            raise OSError(*filter(None, [error.errno]), reason) from error
        self._digest.update(data)
        self._intact_size, self._lacks_newline = self._intact_size + len(data), False

    def close(self) -> None:
        """Release the file to other writers."""
        self._close()

    def _hold(self, file: FileIO) -> None:
        self._file, self._close = file, weakref.finalize(self, file.close)
        self._stamp = _stamp(os.fstat(file.fileno()))

    def _write_at(self, place: int, data: bytes) -> None:
        try:
            self._file.truncate(place)
            self._file.seek(place)
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
            _sync(self._file.fileno())
        finally:
            self._stamp = _stamp(os.fstat(self._file.fileno()))

    def _follow_path(self) -> None:
        """Make sure that the open file is still the one at `path`, and holds what was written to it."""
        if not self.path.exists():
            self._file.seek(0)
            content, close_old = self._file.readall(), self._close
            self._hold(_open_locked(self.path))
            self._write_at(0, content)
            _sync_folders(self.path)
            close_old()
            warn(f"The journal {self.path} was deleted or moved while its study was open, and has been written again.")
        elif _stamp(status := self.path.stat()) != self._stamp:
            is_same_file = os.path.samestat(status, os.fstat(self._file.fileno()))
            file = self._file if is_same_file else _open_locked(self.path)
            file.seek(0)
            content = file.readall()
            if hashlib.sha256(content[: _intact_size(content)]).digest() != self._digest.digest():
                if not is_same_file:
                    file.close()
                raise OSError("something else has changed or replaced it. Put it back, or open a new Study on it")
            if not is_same_file:
                self._close()
                self._hold(file)


def read_journal(path: str | os.PathLike[str]) -> list[Record]:
    """The header and the records that are finished by now. It takes no lock, so a writer may be at work."""
    path = Path(path).expanduser()
    try:
        content = path.read_bytes()
    except PermissionError as error:
        raise ValueError(
            f"Cannot read {path} ({error.strerror}). Check its permissions. On an SMB share, a writer's lock also "
            "bars readers, so close that study first."
        ) from error
    except OSError as error:
        raise ValueError(f"Cannot read {path} ({error.strerror}). Pass the path of a study's journal.") from error
    if not (size := _intact_size(content)) and _could_start_a_header(content):
        raise ValueError(f"The journal {path} has no first line yet. Read it again once its study has started.")
    return _read_lines(content[:size], path)


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        # There, fsync leaves the data in the drive's cache. Not every file system offers the stronger call.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folders(path: Path) -> None:
    """A new file survives a power cut only once the folders that name it, which may be new too, are on the disk."""
    for folder in path.resolve().parents:
        with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                _sync(descriptor)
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
    records = []
    for number, line in enumerate(lines, start=2):
        if header.get("version") not in range(1, VERSION + 1):
            break
        if (record := _parse(line)) is None:
            if line.strip():
                raise ValueError(f"Line {number} of the journal {path} is damaged. Repair that line or restore a copy.")
        elif record.get("format") == FORMAT:
            header = record
        else:
            records.append(record)
    if header.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {header.get('version')!r}, and this release reads up to version {VERSION}. "
            "Upgrade gpytorch_ar1 to open it."
        )
    return [header, *records]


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
