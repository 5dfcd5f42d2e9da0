"""The rows on which a study was approved, kept so that later ones can be compared with it.

Only the columns that the study reads are kept, with hashes of the keys, in a file that only its
owner can read and that no source serves.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from csacodes.durable import write_whole
from csacodes.errors import InvalidInput, PermissionDenied
from csacodes.field import Array
from csacodes.files import quote_path
from csacodes.files.records import Records
from csacodes.rows.steps import READING, RowStep, Verb, step
from csacodes.rows.totals import reader
from csacodes.studies.small_cells import Contents


def _key_hashes(records: Records) -> Array | None:
    if not records.schema or not records.schema.key:
        return None
    labels = zip(*(records.columns[name].labels() for name in records.schema.key), strict=True)
    hashes = (hashlib.blake2b("\0".join(each).encode(), digest_size=8).digest() for each in labels)
    return np.frombuffer(b"".join(hashes), np.uint64)


def contents_of(
    records: Records, needed: Iterable[RowStep], wanted: Iterable[RowStep] = ()
) -> Contents:
    """What the `needed` steps read, and the `wanted` ones as far as the table still has it."""
    values = {}
    for each in needed:
        if each.verb in READING:
            values[each] = reader(records, each, private=False)(0, records.rows)
    for each in wanted:
        with suppress(InvalidInput, PermissionDenied):
            if each.verb in READING and each not in values:
                values[each] = reader(records, each, private=False)(0, records.rows)
    return Contents(values, records.rows, _key_hashes(records))


def save_contents(path: Path, contents: Contents, steps: Iterable[RowStep]) -> None:
    kept = [each for each in steps if each.verb in READING]
    index = json.dumps([[each.verb, each.column, each.levels] for each in kept]).encode()
    data = io.BytesIO()
    np.savez(
        data,
        steps=np.frombuffer(index, np.uint8),
        values=np.array([contents.values[each] for each in kept]).reshape(len(kept), contents.rows),
        keys=np.empty(0, np.uint64) if contents.keys is None else contents.keys,
    )
    write_whole(path, data.getvalue(), 0o600)


def load_contents(path: Path) -> Contents:
    try:
        with np.load(path, allow_pickle=False) as saved:
            index, values, keys = (
                json.loads(saved["steps"].tobytes()),
                saved["values"],
                saved["keys"],
            )
        steps = [step(Verb(verb), column=name, levels=levels) for verb, name, levels in index]
        by_step = dict(zip(steps, values, strict=True))
    except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile):
        raise InvalidInput(
            f"{quote_path(path)}, which has the rows of an earlier approval, cannot be read; "
            "restore it, as no study can be compared with that approval without it"
        ) from None
    return Contents(by_step, values.shape[1], keys if len(keys) else None)
