"""The two layouts of geostatistics that have no line of names: GSLIB (Geo-EAS) and bare XYZ."""

import re
from itertools import islice

from bayesspec.data.spellings import is_value
from bayesspec.runtime.messages import listing, warn

_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n)")


def with_names(text: str, is_xyz: bool) -> str:
    """With the line of names that any other table has."""
    top = list(islice(_LINE.finditer(text), 2))
    if len(top) < 2:
        return text
    if count := re.fullmatch(r"\s*([1-9]\d{0,3})(\s+[-+.\deE]+)*\s*", top[1][1]):
        *head, first = islice(_LINE.finditer(text), int(count[1]) + 3)
        names, row = [line[1].strip() for line in head[2:]], first[1].replace(",", " ").split()
        are_names = not any(all(map(is_value, name.split())) for name in names)
        if are_names and len(names) == len(row) == int(count[1]) and all(map(is_value, row)):
            quoted = " ".join('"' + name.replace('"', '""') + '"' for name in names)
            body = re.sub("[\t,]", " ", text[first.start() :])
            return "\n" * (len(names) + 1) + f"{quoted}\n{body}"
    remark, row = "", next((line for line in _LINE.finditer(text) if line[1][:1] != "#"), top[0])
    if row.start():
        remark = text[: row.start()].splitlines()[-1].lstrip("#")  # which may hold the names
    for separator in (None, ";", ",") if is_xyz else (None,):
        cells = row[1].split(separator)
        fits = len(cells) >= 3 if is_xyz else len(cells) == 3
        if (
            fits
            and len(remark.split(separator)) != len(cells)
            and all(is_value(c.strip()) for c in cells)
        ):
            names = [*"xyz", *(f"column_{j + 1}" for j in range(3, len(cells)))]
            warn(f"The file has no header. Its columns are named {listing(names)}.")
            return (separator or " ").join(names) + "\n" + text[row.start() :].replace("\t", " ")
    return text
