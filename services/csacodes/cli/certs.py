"""certs."""

import argparse
from collections import Counter
from pathlib import Path

from csacodes.cli import flags
from csacodes.errors import InvalidInput
from csacodes.tls.certs import Authority
from csacodes.tls.folder import LIST_FILE
from csacodes.tls.identity import NAME, ROLES, holder_of, host_name
from csacodes.tls.pem import Certificate


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="the authority's; made on first use")
    lists = {role: f"make FOLDER/NAME, the --tls folder of a {role}" for role in ROLES}
    lists["renew"] = "put a new key and certificate in FOLDER/NAME; the old ones stay valid"
    lists["revoke"] = "revoke every certificate of NAME so far, or the one in a file"
    for flag, summary in lists.items():
        add(f"--{flag}", nargs="+", action="extend", default=[], metavar="NAME", help=summary)
    add("--days", type=flags.positive, default=365, help="how long the certificates last (365)")
    parser.set_defaults(run=run)


def _to_revoke(authority: Authority, target: str) -> list[Certificate]:
    if NAME.fullmatch(target):
        if found := authority.certificates_of(target):
            return found
        raise InvalidInput(
            f"this authority knows no certificate of {target!r}; check the name, or give the path "
            "of the holder's tls.crt"
        )
    if certificate := authority.read(Path(target)):
        return [certificate]
    raise InvalidInput(f"{target!r} is neither a name nor a file with a certificate from here")


def _role_to_renew(authority: Authority, name: str, revoking: list[Certificate]) -> str:
    known = authority.certificates_of(name)
    if not known:
        raise InvalidInput(f"this authority knows no certificate of {name!r}; check the name")
    kept = [each for each in authority.in_force(name) if each not in revoking]
    if not kept:
        raise InvalidInput(
            f"{name!r} is revoked, so it is not renewed; to admit it again, pass "
            f"--{holder_of(known[-1]).role} {name}"
        )
    return holder_of(kept[-1]).role


def _check_free(authority: Authority, name: str, revoking: list[Certificate]) -> None:
    """A name with a folder can be issued again only if all its certificates are revoked."""
    if not authority.certificates_of(name) or set(authority.in_force(name)) - set(revoking):
        raise InvalidInput(
            f"the name {name!r} is taken; pick another, or pass --renew {name} or --revoke {name}"
        )


def _run(args: argparse.Namespace, wanted: list[tuple[str, str]]) -> None:
    """Revoke, renew and issue certificates. Every request is checked before any is carried out."""
    authority = Authority(args.folder)
    revoking = [each for target in args.revoke for each in _to_revoke(authority, target)]
    for _, name in wanted:
        if (args.folder / name).exists():
            _check_free(authority, name, revoking)
    renewing = [(_role_to_renew(authority, name, revoking), name) for name in args.renew]
    if revoking:
        authority.revoke(revoking)
        for (role, name), count in Counter(map(holder_of, dict.fromkeys(revoking))).items():
            print(f"{role} {name}: {count} revoked, {len(authority.in_force(name))} left")
        print(f"copy {args.folder / LIST_FILE} into the --tls folders on other hosts")
    for role, name in [*wanted, *renewing]:
        authority.issue(role, name, args.folder / name, args.days)
        print(f"{role} {name}: --tls {args.folder / name}")


def run(args: argparse.Namespace) -> None:
    wanted = [(role, name) for role in ROLES for name in getattr(args, role)]
    names = [*(name for _, name in wanted), *args.renew]
    for name in names:
        host_name("client", name or "?")
        if names.count(name) > 1:
            raise InvalidInput(f"the name {name!r} is taken twice; give each name once")
    if args.days > 3650:
        raise InvalidInput("--days may be 3650 at most, which is how long the authority lasts")
    try:
        if (args.renew or args.revoke) and not (args.folder / "ca.key").exists():
            raise InvalidInput(f"{str(args.folder)!r} has no ca.key; give the authority's folder")
        _run(args, wanted)
    except OSError as error:
        raise InvalidInput(f"cannot write in {str(args.folder)!r}: {error.strerror}") from None
