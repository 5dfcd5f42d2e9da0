"""Workbooks in the form that Excel saves, with shared strings and the results of formulas."""

import io
import zipfile
from xml.sax.saxutils import escape

import openpyxl

_MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
_STRINGS = (
    '<Override PartName="/xl/strings.xml" ContentType="application/vnd.openxmlformats-'
    'officedocument.spreadsheetml.sharedStrings+xml"/>'
)
SHEET = "xl/worksheets/sheet1.xml"


def parts_of(rows):
    """The files in the archive. A cell that is a pair is a formula and its saved result."""
    stream, strings = io.BytesIO(), []
    openpyxl.Workbook().save(stream)

    def cell(value):
        if isinstance(value, tuple):
            kind = "str" if isinstance(value[1], str) else "n"
            return f'<c t="{kind}"><f>{value[0]}</f><v>{value[1]}</v></c>'
        if isinstance(value, str):
            strings.append(f"<si><t>{escape(value)}</t></si>")
            return f'<c t="s"><v>{len(strings) - 1}</v></c>'
        return "<c/>" if value is None else f"<c><v>{value!r}</v></c>"

    body = "".join(f'<row ht="15">{"".join(map(cell, row))}</row>' for row in rows)
    with zipfile.ZipFile(stream) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    # openpyxl asks for a recalculation, which a program that has computed the results does not.
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(' fullCalcOnLoad="1"', "")
    # Some programs declare too small a size.
    size = '<dimension ref="A1"/>'
    parts[SHEET] = f"<worksheet {_MAIN}>{size}<sheetData>{body}</sheetData></worksheet>"
    parts["xl/strings.xml"] = f"<sst {_MAIN}>{''.join(strings)}</sst>"
    types = parts["[Content_Types].xml"]
    parts["[Content_Types].xml"] = types.replace("<Override", _STRINGS + "<Override", 1)
    return parts


def zipped(parts):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, text in parts.items():
            data = text.encode(errors="surrogatepass")
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, 1)
    return stream.getvalue()
