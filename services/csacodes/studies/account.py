"""A study in plain words. They follow from its steps alone, and leave none of them out."""

from collections.abc import Collection, Sequence

from csacodes.jobs.moments import ONES
from csacodes.rows.families import FAMILIES
from csacodes.rows.formulas import Formulas
from csacodes.rows.models import ModelRows
from csacodes.rows.steps import ONE, RowStep, columns_of
from csacodes.rows.work import Sums
from csacodes.studies.study import Result, Study
from csacodes.transport.status import printable

ITERATIONS = (
    "Its models or robust errors take passes whose coefficients come from the analyst, who could "
    "choose them so that they act as a filter and single out a row. No check here prevents that, "
    "so these passes trust the analyst. Each one's coefficients go to the audit log."
)


def term_of(sums: Sums, pair: tuple[int, int], formulas: Formulas) -> str:
    """One sum, as in "the sum of age * bmi"."""
    steps = [sums.columns[place] for place in pair if place != ONES]
    if not steps:
        return "the number of rows"
    if len(steps) == 1:
        return f"the sum of {formulas.bracketed(steps[0])}"
    if steps[0] is steps[1]:
        return f"the sum of the squares of {formulas.bracketed(steps[0])}"
    return f"the sum of {' * '.join(map(formulas.bracketed, steps))}"


def _rows(mask: RowStep | None, needed: Sequence[RowStep], formulas: Formulas) -> str:
    rows = f"those where {formulas.text(mask)}" if mask else "all"
    present = ", ".join(dict.fromkeys(formulas.text(each) for each in needed))
    return f"{rows}, but for any with a gap in {present}" if present else rows


def _summary(sums: Sums, formulas: Formulas) -> list[str]:
    terms = ", ".join(dict.fromkeys(term_of(sums, pair, formulas) for pair in sums.pairs))
    groups = " and ".join(formulas.text(each) for each, _ in sums.groups)
    return [
        f"  released: {terms}" + (f"; for each {groups} ({sums.cells} groups)" if groups else ""),
        f"    rows: {_rows(sums.mask, sums.columns, formulas)}",
    ]


def _model(model: ModelRows, formulas: Formulas) -> list[str]:
    terms = ["the intercept" if each is ONE else formulas.text(each) for each in model.columns]
    lines = [f"  terms: {'; '.join(terms)}"]
    if model.offset:
        lines.append(f"  offset: {formulas.text(model.offset)}")
    needed = [model.response, *model.factors, *filter(None, [model.offset])]
    lines.append(f"  rows: {_rows(model.mask, needed, formulas)}")
    released = "the number of rows, and the sums of the terms, the response and all their products"
    if model.categories:
        counted = " and of ".join(formulas.text(each) for each, _ in model.categories)
        released += f"; the number of rows at each level of {counted}"
    lines.append(f"  released: {released}")
    if model.is_iterated:
        lines.append("  and in each iteration: such sums, weighted by the analyst's coefficients")
    return lines


def title_of(result: Result, formulas: Formulas) -> str:
    if not (model := result.model):
        return f"Summary of {', '.join(columns_of(result.roots)) or 'the rows'}"
    kind = FAMILIES[model.family].name if model.family else "Least squares"
    robust = f", with {model.cov_type} errors" if model.cov_type != "nonrobust" else ""
    return f"{kind} for {formulas.text(model.response)}{robust}"


def account(study: Study, own: Sequence[str], dates: Collection[str]) -> str:
    """`own` are the names of this owner's data sets. `dates` are the columns that hold dates."""
    formulas = Formulas(study.steps, dates)
    owners = ", ".join(f"{source}/{data_set}" for source, data_set in study.owners)
    lines = [
        f"Study {study.id}, on your {' and '.join(own)}",
        "",
        f"Columns used: {', '.join(columns_of(study.steps)) or 'none'}",
        f"Pool: {owners}",
    ]
    if len({source for source, _ in study.owners}) > 1:
        lines.append(
            "  The analyst and the user service learn each sum over all of these together. If "
            "all the other owners told them their parts, yours would be left."
        )
    else:
        lines.append("  No other owner takes part, so the analyst learns your own sums.")
    lines.append(
        f"Workers: any {study.secure} of them together learn nothing (secure={study.secure})"
    )
    for number, result in enumerate(study.results, 1):
        lines += ["", f"Result {number}: {title_of(result, formulas)}"]
        if result.model:
            lines += _model(result.model, formulas)
        lines += [line for each in result.sums for line in _summary(each, formulas)]
    if formulas.definitions:
        lines += ["", "Where:", *(f"  {each}" for each in formulas.definitions)]
    return "\n".join(printable(line, len(line)) for line in lines)
