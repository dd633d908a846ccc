"""A folder of byte strings that is private, bounded in size, and safe to share between processes.

What it holds will be run, so it reads nothing that another user could have written.
"""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path

MOST_BYTES = 2**29
_DIGEST = hashlib.sha256().digest_size


def _is_private(status: os.stat_result) -> bool:
    # On Windows, the folder's access list does this job.
    return not hasattr(os, "getuid") or status.st_uid == os.getuid() and not status.st_mode & 0o022


class Store:
    """No method raises for anything that the file system does."""

    def __init__(self, parent: Path):
        # Old files are deleted, so they get a folder that holds nothing of the user's.
        self.folder = parent / "deftjax-compiled"
        with contextlib.suppress(OSError):
            parent.mkdir(0o700, parents=True, exist_ok=True)
            self.folder.mkdir(0o700, exist_ok=True)

    @property
    def writable(self) -> bool:
        try:
            ours = _is_private(self.folder.lstat()) and self.folder.is_dir()
        except OSError:
            return False
        return ours and os.access(self.folder, os.W_OK | os.X_OK)

    def _path(self, key: str) -> Path:
        return self.folder / hashlib.sha256(key.encode()).hexdigest()

    def get(self, key: str) -> bytes | None:
        try:
            with open(self._path(key), "rb") as file:
                private, data = _is_private(os.fstat(file.fileno())), file.read()
        except OSError:
            return None
        digest, packed = data[:_DIGEST], data[_DIGEST:]
        if not private or digest != hashlib.sha256(key.encode() + packed).digest():
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path(key))
        return zlib.decompress(packed)

    def put(self, key: str, value: bytes) -> None:
        packed = zlib.compress(value, 1)
        with contextlib.suppress(OSError):
            handle, name = tempfile.mkstemp(dir=self.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(hashlib.sha256(key.encode() + packed).digest() + packed)
                os.replace(name, self._path(key))
            finally:
                Path(name).unlink(missing_ok=True)
        self.trim()

    def trim(self) -> None:
        """Delete the files that were used longest ago, until the rest fit."""
        files = []
        for folder, _, names in os.walk(self.folder) if self.writable else ():
            for path in (Path(folder, name) for name in names):
                with contextlib.suppress(OSError):
                    status = path.lstat()
                    files.append((status.st_mtime, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > MOST_BYTES:
                with contextlib.suppress(OSError):
                    path.unlink()
