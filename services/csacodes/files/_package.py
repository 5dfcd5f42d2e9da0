"""The XML files inside a .xlsx archive, and the links between them (ECMA-376, part 2).

Elements are known by their names without the namespace. That is all that tells the Strict form of
the format, which openpyxl cannot open, from the usual one.
"""

import posixpath
import zipfile
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, fromstring, iterparse

from csacodes.files._memory import check_memory
from csacodes.files._messages import Reporter
from csacodes.files._snapshot import Bytes
from csacodes.spool import as_stream

# The memory that a part takes for each of its bytes, when it is parsed whole.
_PART_GROWTH = 30
_TYPES = "[Content_Types].xml"


@lru_cache(256)
def local(name: str) -> str:
    """The name of an element or an attribute, without its namespace."""
    return name.rpartition("}")[2]


def children(element: Element, *path: str) -> list[Element]:
    """The elements below `element` that the names in `path` lead to."""
    found = [element]
    for name in path:
        found = [child for parent in found for child in parent if local(child.tag) == name]
    return found


def is_set(element: Element, attribute: str, default: bool = False) -> bool:
    """The value of a boolean attribute."""
    value = element.get(attribute)
    return default if value is None else value.strip() in ("1", "true")


class Link(NamedTuple):
    """Where one part points to another. `kind` is such as "worksheet" or "styles"."""

    kind: str
    part: str


class Package:
    """An archive. Each of its parts is named by its path, in any case."""

    def __init__(self, data: Bytes, report: Reporter) -> None:
        self._report = report
        self._archive = zipfile.ZipFile(as_stream(data))
        self._parts = {_key(part.filename): part for part in self._archive.infolist()}

    def __contains__(self, part: str) -> bool:
        return _key(part) in self._parts

    def whole(self, part: str) -> Element:
        """The root of a part that holds no cells."""
        member = self._parts[_key(part)]
        check_memory(member.file_size * _PART_GROWTH, "has very many styles", self._report)
        return fromstring(self._archive.read(member))

    def links(self, part: str) -> dict[str, Link]:
        """The links of a part, by their ids. Those of "" are the archive's own."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        if listing not in self:
            return {}
        links = {}
        for link in self.elements(listing, {"Relationship"}):
            if link.get("TargetMode") != "External":
                target = posixpath.normpath(posixpath.join(folder, link.attrib["Target"]))
                links[link.attrib["Id"]] = Link(posixpath.basename(link.attrib["Type"]), target)
        return links

    def linked(self, part: str, kind: str) -> list[str]:
        """The parts of one kind that `part` points to."""
        return [link.part for link in self.links(part).values() if link.kind == kind]

    def declared(self, kind: str) -> list[str]:
        """The parts of one kind, from the archive's list of types."""
        listed = self.elements(_TYPES, {"Override"}) if _TYPES in self else ()
        ending = f".{kind}+xml"
        return [
            each.attrib["PartName"]
            for each in listed
            if each.get("ContentType", "").endswith(ending)
        ]

    def elements(self, part: str, names: Collection[str]) -> Iterator[Element]:
        """Each element that has one of the `names`. Nothing that has ended stays in the tree."""
        parents: list[Element] = []
        wanted = None
        with self._archive.open(self._parts[_key(part)]) as stream:
            for event, element in iterparse(stream, ("start", "end")):
                if wanted is not None:
                    if element is wanted:
                        yield element
                        parents[-1].clear()
                        wanted = None
                elif event == "end":
                    parents.pop().clear()
                elif local(element.tag) in names:
                    wanted = element
                else:
                    parents.append(element)


def _key(part: str) -> str:
    return unquote(part).replace("\\", "/").lstrip("/").lower()
