"""Bytes to text."""

import charset_normalizer

# In order of preference. A table has too few letters to tell one legacy code page from another, so
# only the commonest is tried. Numbers read alike in all of them.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
LEGACY = _ENCODINGS[-1]


def encoding_of(data: bytes) -> str:
    # A table is mostly digits and signs, which its usual threshold would take for noise.
    matches = charset_normalizer.from_bytes(
        data, threshold=100, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    fitting = {name for match in matches for name in match.could_be_from_charset}
    if not fitting:
        raise ValueError(
            "The file is not UTF-8 text. Save it as CSV UTF-8, or name its --encoding."
        )
    return min(fitting, key=_ENCODINGS.index)
