"""Turn the bytes of a text file into a string whose lines end in a line feed."""

import codecs
import re

from csacodes.files._messages import Reporter

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SIGNATURES = {
    b"PK\x03\x04": "is a workbook or a zip archive, not text; export the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook, not text; export the sheet as CSV",
    b"\x1f\x8b": "is compressed; unpack it first",
    b"\x93NUMPY": "is a NumPy file; give it the extension .npy",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_LINE_ENDS = re.compile("[\x85\u2028\u2029]")


def decode(data: bytes, encoding: str | None, report: Reporter) -> str:
    """Decode `data`. The result holds no NUL, which leaves that character free as a separator."""
    for signature, problem in _SIGNATURES.items():
        if data.startswith(signature):
            raise report.error(problem)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise report.error(
                f"is not valid {codecs.lookup(encoding).name} text; "
                + ("it is damaged or cut short" if marked else "name its encoding with --encoding")
            ) from None
        # Code pages agree on ASCII, so a wrong one can garble a label but not change a number.
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise report.error("holds binary data; if it is text, name its encoding with --encoding")
    if not text.isascii():
        text = _LINE_ENDS.sub("\n", _INVISIBLE.sub("", text))
    # Python's csv module doubles the carriage return on Windows, and DOS ends files with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that it pairs with each ASCII character."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
