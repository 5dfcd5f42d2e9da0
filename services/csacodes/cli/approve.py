"""approve: read a study, check it against the owner's rows, and let the source run it."""

import argparse
import datetime
import os
import sys
from pathlib import Path

from csacodes.cli import flags
from csacodes.cli.read_flags import add_read_flags, read_options
from csacodes.errors import Cancelled, InvalidInput, NotFound
from csacodes.source import Policy, parse_rules
from csacodes.source.approvals import Approval, ApprovalFolder
from csacodes.source.opening import DataFolder
from csacodes.studies.account import ITERATIONS, account
from csacodes.studies.approving import Examination, Terms, own_data_sets
from csacodes.studies.study import Study, read_study
from csacodes.transport.status import printable

_SHORTEST_ID = 6


def _moment(text: str) -> datetime.datetime:
    """A day means its end. A time with no zone is local."""
    try:
        moment = datetime.datetime.fromisoformat(text)
        whole_day = len(text) <= len("2027-01-31")
        return (moment + datetime.timedelta(days=whole_day)).astimezone()
    except (ValueError, OverflowError, OSError):
        raise argparse.ArgumentTypeError("give a day or a time, as in 2027-01-31T18:00") from None


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "study",
        nargs="?",
        metavar="STUDY",
        help="the file from client.propose, or with --revoke an id",
    )
    add("--data", type=Path, required=True, metavar="FOLDER", help="the source's folder of tables")
    add("--yes", action="store_true", help="approve without asking")
    add(
        "--min-cell",
        type=flags.positive,
        default=5,
        metavar="N",
        help="the fewest rows that a sum may single out (5)",
    )
    add(
        "--allow-iterations",
        type=flags.positive,
        metavar="N",
        help="for glm and robust errors, in all",
    )
    add(
        "--client",
        type=flags.names,
        action="extend",
        default=[],
        metavar="NAME,...",
        help="only for these certificates",
    )
    add("--until", type=_moment, metavar="DATE", help="the last day, or the time, at which it runs")
    add(
        "--name",
        metavar="SOURCE",
        help="your source's name, if the study's data sets leave it open",
    )
    add(
        "--allow-operations",
        default=os.environ.get("CSACODES_ALLOW_OPERATIONS", ""),
        metavar="RULE;...",
        help="the source's, if it cannot write to --data",
    )
    either = parser.add_mutually_exclusive_group().add_argument
    either("--list", action="store_true", help="list the approvals")
    either("--revoke", action="store_true", help="end the approvals of a study")
    add_read_flags(parser)
    parser.set_defaults(run=run)


def _list(folder: ApprovalFolder) -> None:
    def row(each: Approval) -> list[str]:
        state = "revoked" if each.revoked else "expired" if each.expired else "approved"
        left = f"{folder.iterations_left(each)} of {each.iterations}" if each.iterated else ""
        cells = [each.study, each.table, state, each.approved, each.until, ",".join(each.clients)]
        return [*map(printable, cells), str(each.min_cell), left]

    header = ["study", "table", "state", "since", "until", "clients", "min-cell", "iterations left"]
    rows = list(map(row, folder.all(strict=True)))
    print(flags.table(header, rows) if rows else "No study has been approved.")


def _revoke(folder: ApprovalFolder, named: str) -> None:
    start = read_study(Path(named)).id if os.path.exists(named) else named  # noqa: PTH110
    with folder.changing():
        found = [each for each in folder.all() if each.study.startswith(start)]
        if len(start) < _SHORTEST_ID or len({each.study for each in found}) != 1:
            raise NotFound(f"{named!r} is not the file or the id of one approved study; see --list")
        for each in found:
            folder.revoke(each)
    print(f"Revoked the study {found[0].study}.")


def _examinations(study: Study, args: argparse.Namespace) -> list[Examination]:
    options, rules = read_options(args), parse_rules(args.allow_operations)
    rules += ApprovalFolder(args.data).noted_rules()
    data = DataFolder(args.data, options, sys.maxsize, Policy(rules=rules), tls=True)
    return [
        Examination(study, args.data, name, options, data.policy_of(name).rules)
        for name in own_data_sets(study, args.data, args.name)
    ]


def _agrees() -> bool:
    try:
        return input("Approve this study? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _approve(folder: ApprovalFolder, args: argparse.Namespace) -> None:
    study = read_study(Path(args.study))
    if not all(args.client):
        raise InvalidInput("--client takes the names on clients' certificates")
    terms = Terms(args.min_cell, tuple(args.client), args.until, args.allow_iterations or 0)
    with folder.changing():
        examinations = _examinations(study, args)
        dates = {name for each in examinations for name in each.dates}
        print(account(study, [repr(each.table) for each in examinations], dates), end="\n\n")
        for each in examinations:
            each.check(terms.min_cell)
        print(f"No sum, and no difference of two, singles out fewer than {terms.min_cell} rows.")
        if study.is_iterated and not terms.iterations:
            raise InvalidInput(
                f"the study needs --allow-iterations N. {ITERATIONS} One run takes about 6, so 30 "
                "leaves room for a few"
            )
        if study.is_iterated:
            print(f"{ITERATIONS} You allow {terms.iterations}.")
    if not args.yes and not _agrees():
        raise Cancelled("the study is not approved")
    with folder.changing():
        for each in examinations:
            each.check(terms.min_cell, only_new=True)
        approvals = [each.approve(terms) for each in examinations]
    print(f"Approved the study {study.id}. A source with the rule `approved` runs it from now on.")
    if approvals[0].expired:
        print("csacodes: warning: --until is past, so it has expired already", file=sys.stderr)


def run(args: argparse.Namespace) -> None:
    if not args.data.is_dir():
        raise InvalidInput(f"--data {str(args.data)!r} is not a folder")
    if args.list == (args.study is not None):
        raise InvalidInput("give the file of a study, or --list alone")
    folder = ApprovalFolder(args.data)
    if args.list:
        _list(folder)
    elif args.revoke:
        _revoke(folder, args.study)
    else:
        _approve(folder, args)
