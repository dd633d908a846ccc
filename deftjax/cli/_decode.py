"""Bytes to text."""

import codecs
import re

import charset_normalizer

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ASCII = bytes(range(32, 127)).replace(b"\\", b"").replace(b"~", b"") + b"\t\n"


def _guess(data: bytes, wanted: list[str]) -> str:
    """A legacy encoding. Numbers read alike in all of them, so only names can come out wrong."""
    if 0 in data:
        wide = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
        texts = {name: data.decode(name, "replace") for name in wide}
        for name, text in texts.items():
            if "\0" not in text and "\ufffd" not in text and ("\n" in text or "\r" in text):
                return name
        raise ValueError("The file is not text. Save it as CSV, or name its --encoding.")
    as_utf8 = data.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) > 3 * as_utf8.count("\ufffd"):
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        raise ValueError(f"Line {line} has a byte that is not UTF-8, unlike the rest. Retype it.")
    # Rows of numbers would drown the few letters that tell encodings apart.
    letters = b"\n".join(line for line in data.splitlines() if not line.isascii())
    likely = [match.encoding for match in charset_normalizer.from_bytes(letters[:100_000])]
    # A few letters can pass for EBCDIC or UTF-16, in which the numbers would be lost.
    likely = [name for name in likely if _ASCII.decode(name, "replace") == _ASCII.decode()]
    # Western European text has no long runs of accented letters.
    western = [] if re.search(rb"[\x80-\xff]{4}", letters) else ["cp1252"]
    for name in [*western, *likely, "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gb18030"]:
        text = data.decode(name, "replace")
        if "\ufffd" not in text and all(word in text for word in wanted if not word.isascii()):
            return name
    return likely[0] if likely else "latin-1"


def decode(data: bytes, encoding: str | None, wanted: list[str]) -> tuple[str, str | None]:
    """The text, and its encoding if that was a guess. `wanted` are names that it should hold."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted workbook. Save it as .xlsx or CSV.")
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    guess = None
    if encoding is None:
        valid = 0 not in data and data.decode("utf-8", "ignore").encode() == data
        encoding = "utf-8" if valid else _guess(data, wanted)
        guess = None if valid or 0 in data else encoding
    try:
        return data.decode(encoding).replace("\ufeff", "").rstrip("\x1a"), guess
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}. Check --encoding.") from None
    except UnicodeError as error:
        raise ValueError(f"The file is not {encoding} ({error}). Name its --encoding.") from None
