"""An archive's folder, on a disk or in an object store."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from app.archives.layout import pa, pafs
from app.core.errors import ClearslotError


class Folder:
    def __init__(self, location: str) -> None:
        self.location = location if "://" in location else str(Path(location).absolute())
        try:
            self._files, root = (
                pafs.FileSystem.from_uri(location)
                if "://" in location
                else (pafs.LocalFileSystem(), self.location)
            )
        except (pa.ArrowException, OSError) as error:
            raise ClearslotError(f"Cannot reach the archive's folder: {error}") from None
        self._root: str = root.rstrip("/")

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker on another machine opens it with that machine's credentials."""
        return Folder, (self.location,)

    def names(self, inside: str = "") -> list[str]:
        """The names directly inside a folder, or none if it does not exist."""
        selector = pafs.FileSelector(f"{self._root}/{inside}".rstrip("/"), allow_not_found=True)
        return [info.base_name for info in self._files.get_file_info(selector)]

    def read(self, name: str) -> Any | None:
        """A file's bytes in a buffer, or None if there is no such file."""
        with suppress(FileNotFoundError, NotADirectoryError), self.open(name) as file:
            return file.read_buffer()
        return None

    def open(self, name: str) -> Any:
        return self._files.open_input_file(f"{self._root}/{name}")

    def make(self, inside: str) -> None:
        self._files.create_dir(f"{self._root}/{inside}")

    def create(self, name: str) -> Any:
        return self._files.open_output_stream(f"{self._root}/{name}", compression=None)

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
        self.sync(f"{name}.unfinished")
        self._files.move(f"{self._root}/{name}.unfinished", f"{self._root}/{name}")
        self.sync("")
