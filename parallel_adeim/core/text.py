"""Text files as users' editors save them, and sizes as users read them."""

import math
import re

#: Of the old code pages only Western Europe's is tried, since a short text does not tell one from another.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def decode(data: bytes) -> str:
    """With plain ends of lines. Raises UnicodeError if it is no text."""
    from chardet import detect

    data = data.rstrip(b"\x1a")
    encoding = detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None or "\0" in (text := data.decode(encoding)):
        raise UnicodeError("it holds control characters")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def size_text(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
