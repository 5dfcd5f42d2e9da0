"""Lazy results as a study."""

import os
from collections.abc import Sequence
from pathlib import Path

from csacodes.errors import InvalidInput
from csacodes.files.drafting import write_text
from csacodes.studies.study import Result, Study
from csacodes.tables.result import LazyResult, parts_of_study


def propose(
    path: str | os.PathLike[str],
    results: Sequence[LazyResult],
    secure: int,
    byzantine: int,
    stragglers: int | None,
) -> str:
    """Write the study, and return its id."""
    if not results:
        raise InvalidInput("a study needs at least one summary or model, after the file's name")
    pools, parts = set(), []
    for each in results:
        pool, sums, model = parts_of_study(each)
        if pool.side_by_side:
            raise InvalidInput(
                "tables that lie side by side cannot be approved, as no owner can count the rows "
                "that two owners' columns single out together; they need the rule pooled:columns"
            )
        owners = [owner.supplier for owner in pool.owners if not owner.records]
        if not owners or not all(owners):
            raise InvalidInput("a study needs tables at sources that know studies, and no others")
        pools.add(tuple(sorted(filter(None, owners))))
        parts.append(Result(() if model else tuple(sums), model))
    if len(pools) > 1:
        raise InvalidInput("the results of a study have one pool; propose each pool's apart")
    study = Study(pools.pop(), tuple(parts), secure, byzantine, stragglers)
    write_text(Path(path), study.as_text())
    return study.id
