"""The XML parts of an xlsx archive, as streams of elements, within the limits on their size."""

import io
import posixpath
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from xml.parsers import expat

from bayesspec.data.files.sizes import require_bytes, require_swelling
from bayesspec.data.files.unpacking import Contents

_MOST_DEPTH = 100
_BLOCK = 2**16


class Element(NamedTuple):
    """At its end, so its children have come before it."""

    name: str
    parent: str
    attributes: dict[str, str]
    text: str


class _PastLimit(Exception):
    """It carries a limit's message past the report of damage."""


class Archive:
    def __init__(self, contents: Contents) -> None:
        self._on_disk = contents.on_disk
        self._unpacked = 0
        self._archive = zipfile.ZipFile(io.BytesIO(contents.raw))
        self._entries = {entry.filename.lower(): entry for entry in self._archive.infolist()}

    def related(self, part: str, kind: str) -> dict[str, str]:
        """The parts of that kind to which `part` links, by the names of the links."""
        folder, file = posixpath.split(part)
        found = {}
        for element in self.elements(posixpath.join(folder, "_rels", f"{file}.rels")):
            if element.attributes.get("Type", "").endswith(f"/{kind}"):
                target = posixpath.normpath(posixpath.join(folder, element.attributes["Target"]))
                if target.lstrip("/").lower() in self._entries:
                    found[element.attributes["Id"]] = target.lstrip("/")
        return found

    def elements(self, part: str) -> Iterator[Element]:
        entry = self._entries[part.lower()]
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("no spreadsheet packs its parts in this way")
        # zipfile unpacks no more than an entry declares.
        with as_limit():
            require_swelling(self._unpacked + entry.file_size, self._on_disk)
            require_bytes(entry.file_size)
        self._unpacked += entry.file_size
        with self._archive.open(entry) as stream:
            yield from _parse(stream)


def _parse(stream: Any) -> Iterator[Element]:
    """Without namespaces, and without building a tree."""
    opened: list[tuple[str, dict[str, str]]] = [("", {})]
    ended: list[Element] = []
    texts: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(opened) > _MOST_DEPTH:
            raise ValueError(f"its XML is nested past the limit of {_MOST_DEPTH} levels")
        opened.append((tag.rpartition(":")[2], attributes))
        texts.clear()

    def end(_: str) -> None:
        name, attributes = opened.pop()
        ended.append(Element(name, opened[-1][0], attributes, "".join(texts)))
        texts.clear()

    def refuse_entities(*_: Any) -> None:
        raise ValueError("its XML declares a document type")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = texts.append
    parser.StartDoctypeDeclHandler = refuse_entities
    while True:
        block = stream.read(_BLOCK)
        parser.Parse(block, not block)
        yield from ended
        ended.clear()
        if not block:
            return


@contextmanager
def as_limit() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise _PastLimit(str(error)) from None


@contextmanager
def damage_reported() -> Iterator[None]:
    try:
        yield
    except _PastLimit as error:
        raise ValueError(str(error)) from None
    except MemoryError:
        raise
    except Exception as error:  # a zip or XML reader reports damage through many types
        raise ValueError(
            f"It is damaged, or is a zip file but no xlsx workbook ({error})."
        ) from None
