"""The bytes of the input, decompressed, and never more of them than the limit."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import struct
import sys
import zipfile
from collections.abc import Iterator
from typing import Any

# In MB.
MAX_SIZE = 200
# Towards that limit, a cell counts as so many bytes however well it was packed.
CELL = 8
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
}
ZIP = b"PK\x03\x04"
_PART = 2**22


class TooLarge(ValueError):
    pass


def check_size(size: float, limit: float) -> None:
    """`size` is in bytes, and `limit` in MB."""
    if size > 1e6 * limit:
        raise TooLarge(
            f"The input is over the limit of {limit:g} MB, counted decompressed. Take a sample of "
            "its rows, or raise --max-size."
        )


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Damage surfaces as almost any error of a library that reads a binary format."""
    try:
        yield
    except (TooLarge, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(f"The {kind} is damaged ({cause}). Save it again, or as CSV.") from None


def _within(stream: Any, limit: float) -> bytes:
    whole = io.BytesIO()
    while part := stream.read(_PART):
        check_size(whole.tell() + len(part), limit)
        whole.write(part)
    return whole.getvalue()


def _measured(data: bytes, file: zipfile.ZipInfo, limit: float) -> None:
    """zipfile bounds what it unpacks at a time only for deflate, so others are first tried here."""
    start = file.header_offset + 30 + sum(struct.unpack_from("<HH", data, file.header_offset + 26))
    packed = data[start : start + file.compress_size]
    if file.compress_type == zipfile.ZIP_BZIP2:
        unpacker = bz2.BZ2Decompressor()
    else:
        # The same stream, under the header of a file whose size is unknown.
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_ALONE, 2**30)
        packed = packed[4:9] + b"\xff" * 8 + packed[9:]
    size = len(unpacker.decompress(packed, _PART))
    while not (unpacker.eof or unpacker.needs_input):
        check_size(size, limit)
        size += len(unpacker.decompress(b"", _PART))
    if size > file.file_size:
        raise zipfile.BadZipFile(f"{file.filename} is larger than it says")


def load(path: str, limit: float) -> bytes:
    if path == "-":
        return _within(sys.stdin.buffer, limit)
    with open(path, "rb") as file:
        check_size(os.fstat(file.fileno()).st_size, limit)
        return _within(file, limit)


def unpack(data: bytes, limit: float) -> bytes:
    """A workbook, which is an archive too, is only measured."""
    check_size(len(data), limit)
    if opener := next((o for mark, o in _OPENERS.items() if data.startswith(mark)), None):
        with reading("compressed file"):
            data = _within(opener(io.BytesIO(data)), limit)
    if not data.startswith(ZIP):
        return data
    with reading("workbook or archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = [x for x in archive.infolist() if not x.is_dir() and "__MACOSX" not in x.filename]
        # zipfile returns no more of a member than its stated size.
        check_size(sum(file.file_size for file in files), limit)
        for file in archive.infolist():
            if file.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
                _measured(data, file, limit)
        if "[Content_Types].xml" in archive.namelist():
            return data
        if len(files) == 1 and not (inner := _within(archive.open(files[0]), limit)).startswith(
            ZIP
        ):
            return inner
    raise ValueError(
        "The archive is not one table or an .xlsx workbook. Unpack it, or save as CSV."
    )
