"""An archive's folder, on a disk or in an object store."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from app.archives.layout import pa, pafs
from app.core.errors import ClearslotError
from app.core.text import without_secrets


class Folder:
    """Lists, reads and writes an archive's files. `str` gives its address with no secret in it.

    Its methods raise ClearslotError if the storage fails, which is never an audit's finding.
    """

    def __init__(self, location: str) -> None:
        self._location = location if "://" in location else str(Path(location).absolute())
        with self._reporting_failure("reach"):
            self._files, root = (
                pafs.FileSystem.from_uri(location)
                if "://" in location
                else (pafs.LocalFileSystem(), self._location)
            )
        self._root: str = root.rstrip("/")

    def __str__(self) -> str:
        return without_secrets(self._location, whole=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Folder) and other._location == self._location

    def __hash__(self) -> int:
        return hash(self._location)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles only the address, so that another machine opens it with its own credentials."""
        return Folder, (self._location,)

    def names(self, inside: str = "") -> list[str]:
        """The sorted names directly inside a folder, if it exists. A folder's ends in a slash."""
        selector = pafs.FileSelector(f"{self._root}/{inside}".rstrip("/"), allow_not_found=True)
        with self._reporting_failure("list", inside):
            found = self._files.get_file_info(selector)
        return sorted(info.base_name + "/" * _is_folder(info) for info in found)

    def read(self, name: str) -> Any | None:
        """A file's bytes in a buffer, or None if there is no such file."""
        path = f"{self._root}/{name}"
        with self._reporting_failure("read", name):
            try:
                with self._files.open_input_file(path) as file:
                    return file.read_buffer()
            except (FileNotFoundError, NotADirectoryError):
                return None
            except OSError:
                if isinstance(self._files, pafs.LocalFileSystem) and Path(path).is_dir():
                    return None
                raise

    def make(self, inside: str) -> None:
        with self._reporting_failure("make", inside):
            self._files.create_dir(f"{self._root}/{inside}")

    @contextmanager
    def create(self, name: str) -> Iterator[Any]:
        """A stream that writes a new file, which is durable when the block ends."""
        path = f"{self._root}/{name}"
        with self._reporting_failure("write", name):
            with self._files.open_output_stream(path, compression=None) as file:
                yield file
            self.sync(name)

    def sync(self, name: str) -> None:
        """Make a file or a folder durable, since the archived auctions may be pruned next."""
        if isinstance(self._files, pafs.LocalFileSystem) and os.name == "posix":
            descriptor = os.open(f"{self._root}/{name}", os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def publish(self, name: str, content: bytes) -> None:
        """Write a file durably and atomically: it is whole, or not there."""
        with self.create(f"{name}.unfinished") as file:
            file.write(content)
        with self._reporting_failure("write", name):
            self._files.move(f"{self._root}/{name}.unfinished", f"{self._root}/{name}")
            self.sync("")

    @contextmanager
    def _reporting_failure(self, verb: str, name: str = "") -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            what = f"{name} in the archive" if name else "the archive"
            cause = self._hiding_secrets(str(error))
            raise ClearslotError(f"Cannot {verb} {what} {self}: {cause}") from None

    def _hiding_secrets(self, message: str) -> str:
        """Takes the address's secrets out of an error's message.

        A secret with an unescaped slash is taken for a path, and so comes back in pieces.
        """
        message, shown = message.replace(self._location, str(self)), str(self)
        for piece in sorted(re.split("[:/@?&=]", self._location), key=len, reverse=True):
            if piece not in shown:
                message = message.replace(piece, "***").replace(unquote(piece), "***")
        return message


def _is_folder(info: Any) -> bool:
    return bool(info.type == pafs.FileType.Directory)
