"""Text files in whatever encoding and line ends an editor, a spreadsheet or a logger gave them."""

import codecs
import re
import warnings
from pathlib import Path

_BYTE_ORDER_MARKS = {  # UTF-32 comes first because its mark begins with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "an Excel workbook (xlsx) or another zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (xls) or another Office file",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"%PDF-": "a PDF file",
}
# From the stand-ins that `surrogateescape` leaves for bytes to the letters of Windows-1252.
_WINDOWS_LETTERS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SNIFFED = 4096


def read_text(path: Path, *, max_bytes: int, encoding: str | None = None) -> str:
    """Return the file's text with LF line ends, or raise a one-line ValueError that names the file and the cause.

    Without `encoding`, UTF-8, UTF-16 and UTF-32 are recognised, and other bytes are read as Windows-1252, with a
    warning, since any other code page then gives the wrong letters.
    """
    text, guessed = read_text_and_guess(path, max_bytes=max_bytes, encoding=encoding)
    if guessed:
        doubtful = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if not line.isascii()]
        number, line = min(doubtful, key=lambda pair: pair[1].partition("#")[0].isascii())  # a comment matters least
        warnings.warn(
            f"{path} is not UTF-8, and is read as Windows-1252, which makes line {number} `{line:.60}`: "
            "if that is wrong, save the file as UTF-8",
            stacklevel=2,
        )
    return text


def read_text_and_guess(path: Path, *, max_bytes: int, encoding: str | None = None) -> tuple[str, bool]:
    """Like `read_text`, but say without a warning whether Windows-1252 had to be assumed."""
    try:
        text, guessed = _decode(_read_bytes(Path(path), max_bytes), encoding)
    except FileNotFoundError:
        raise ValueError(f"{path}: no such file") from None
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("is a folder, not a file" if path.is_dir() else "is a pipe or a device, not a file")
    if size > max_bytes:
        raise ValueError(f"is too large: {size:,} bytes, and the limit is {max_bytes:,}")
    return path.read_bytes()


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    for signature, kind in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"is {kind}, not text; save or export it as plain text, such as CSV")
    encoding = encoding or _wide_encoding(data[:_SNIFFED])
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try a name such as utf-8, cp1251 or gbk") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"line {line}: not valid {encoding} ({error.reason})") from None
        # Byte by byte, so that a UTF-8 file keeps its letters after one edit in a legacy editor.
        text, guessed = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_LETTERS), True
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # Loggers pad with NUL, and DOS tools end with Ctrl-Z.
    if not text or text.isspace():
        raise ValueError("is empty")
    head = text[:_SNIFFED]
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", head)) > len(head) / 50 or head.count("\0") > len(head) / 3:
        raise ValueError("is a binary file, not text")
    return text, guessed


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Digits and Latin letters in UTF-16 have a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
