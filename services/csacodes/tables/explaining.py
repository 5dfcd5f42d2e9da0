"""A pass over the rows in words, for `explain` and for reports."""

from collections import defaultdict
from collections.abc import Sequence

from csacodes.rows.formulas import text_of
from csacodes.rows.steps import columns_of
from csacodes.rows.work import Sums
from csacodes.tables.pool import Pool, listed


def learned(asked: Sequence[Sums]) -> list[str]:
    """A line for each set of rows and groups."""
    alike: dict[str, list[Sums]] = defaultdict(list)
    for each in asked:
        rows = f", for each {' and '.join(text_of(one) for one, _ in each.groups)}" * bool(
            each.groups
        )
        rows += f", over the rows where {text_of(each.mask)}" if each.mask else ""
        alike[rows].append(each)
    lines = []
    for rows, members in alike.items():
        count = sum(each.count for each in members)
        parts = [[each.title] if each.title else map(text_of, each.columns) for each in members]
        names = listed(list(dict.fromkeys(name for part in parts for name in part)))
        what = f"sum{'s' * (count > 1)} of {names}" if names else f"count{'s' * (count > 1)}"
        lines.append(f"{count:,} {what}{rows}")
    return lines


def used_columns(asked: Sequence[Sums]) -> list[str]:
    return columns_of(root for each in asked for root in each.roots)


def explanation(pool: Pool, first: Sequence[Sums], later: str, title: str) -> str:
    used, lines = used_columns(first), []
    for owner in pool.owners:
        own = listed([name for name in used if owner.column(name)]) or "no column"
        if pool.side_by_side:
            doing = f"its holder shares columns made from {own}, paired by {pool.key!r}"
        elif owner.records:
            doing = "the client sums over its rows, and shares nothing"
        else:
            doing = f"its owner reads {own}, sums over its rows, and shares only those sums"
        lines.append(f"{owner.title}: {doing}")
    if pool.side_by_side:
        lines.append("workers multiply the columns, and sum over the rows")
    elif not all(owner.records for owner in pool.owners):
        lines.append("workers add the owners' sums, in a job of degree 1")
    lines += [f"the client learns {line}" for line in learned(first)]
    lines += [later] * bool(later)
    lines += [f"warning: {each}" for name in used for each in pool.remarks(name)]
    return "\n".join([*lines, f"the client gets the {title}"])
