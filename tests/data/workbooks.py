"""Workbooks as bytes, also such as no library would write."""

import io
import zipfile

import openpyxl

SHEET = "xl/worksheets/sheet1.xml"


def workbook(rows, merged=(), cells=None, bold=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for name, value in (cells or {}).items():
        book.active[name] = value
    for name in bold:
        book.active[name].font = openpyxl.styles.Font(bold=True)
    book.save(saved := io.BytesIO())
    if not merged:
        return saved.getvalue()
    ranges = "".join(f'<mergeCell ref="{name}"/>' for name in merged)
    return edited(
        saved.getvalue(), "</sheetData>", f"</sheetData><mergeCells>{ranges}</mergeCells>"
    )


def edited(raw, old, new, part=SHEET):
    parts = parts_of(raw)
    assert old.encode() in parts[part]
    return zipped(parts | {part: parts[part].replace(old.encode(), new.encode())})


def parts_of(raw):
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(parts):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return saved.getvalue()
