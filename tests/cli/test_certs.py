"""`csacodes certs --revoke` and `--renew`, judged by OpenSSL."""

import errno
import fcntl
import os
import shutil
import ssl
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from csacodes import durable
from csacodes.cli import main


@pytest.fixture
def certs(tmp_path):
    def run(*arguments):
        return main(["certs", str(tmp_path / "ca"), *map(str, arguments)])

    assert run("--worker", "w1", "w2", "--client", "laptop") == 0
    return run


def verdict(holder, authority):
    """What OpenSSL makes of a holder's certificate, given the authority's list."""
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(holder / "tls.crt", holder / "tls.key")
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    client.load_verify_locations(authority / "ca.crt")
    client.load_verify_locations(authority / "ca.crl")
    client.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    calling = client.wrap_bio(down, up, server_hostname="worker.csacodes")
    for side in (calling, server.wrap_bio(up, down, server_side=True)):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    try:
        calling.do_handshake()
    except ssl.SSLCertVerificationError as error:
        return error.verify_message
    return "valid"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_revoking_a_name_revokes_all_its_certificates_and_no_later_one(certs, tmp_path):
    ca = tmp_path / "ca"
    first = shutil.copytree(ca / "w1", tmp_path / "first")
    assert certs("--renew", "w1") == 0
    assert (ca / "w1/tls.key").read_bytes() != (first / "tls.key").read_bytes()
    assert (ca / "w1/tls.key").stat().st_mode & 0o077 == 0
    second = shutil.copytree(ca / "w1", tmp_path / "second")
    assert certs("--revoke", "w1", "--worker", "w1") == 0
    assert [verdict(each, ca) for each in (first, second)] == ["certificate revoked"] * 2
    assert [verdict(ca / name, ca) for name in ("w1", "w2")] == ["valid"] * 2
    assert {path.read_bytes() for path in ca.glob("*/ca.crl")} == {(ca / "ca.crl").read_bytes()}
    assert len(list(ca.glob("*/ca.crl"))) == 3


def test_a_holder_whose_folder_has_left_is_still_revoked_and_renewed(certs, tmp_path):
    ca = tmp_path / "ca"
    for name in ("w1", "w2"):
        (ca / name).rename(tmp_path / name)
    assert certs("--revoke", "w1", "--renew", "w2") == 0
    assert verdict(tmp_path / "w1", ca) == "certificate revoked"
    assert verdict(tmp_path / "w2", ca) == verdict(ca / "w2", ca) == "valid"


def test_a_lost_list_is_made_up_from_the_holders_copies(certs, tmp_path):
    ca = tmp_path / "ca"
    assert certs("--revoke", "w1") == 0
    (ca / "ca.crl").unlink()
    assert certs("--revoke", "laptop") == 0
    assert verdict(ca / "w1", ca) == "certificate revoked"


def test_commands_at_the_same_time_lose_no_entry(certs, tmp_path):
    names = [f"n{i}" for i in range(8)]
    assert certs("--worker", *names) == 0
    with ThreadPoolExecutor(8) as pool:
        assert not any(pool.map(lambda name: certs("--revoke", name), names))
    ca = tmp_path / "ca"
    assert {verdict(ca / name, ca) for name in names} == {"certificate revoked"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--revoke w2 w9", "no certificate of 'w9'"),
        ("--revoke ../nothing", "neither a name nor a file"),
        ("--revoke *", "neither a name nor a file"),
        ("--renew w2 w9", "no certificate of 'w9'"),
        ("--renew ../w2", "lower-case letters"),
        (
            "--renew w2 w1",
            "'w1' is revoked, so it is not renewed; to admit it again, pass --worker",
        ),
        ("--revoke w2 --renew w2", "'w2' is revoked"),
        ("--worker w3 w2", "'w2' is taken"),
        ("--worker w3 --client w3", "give each name once"),
    ],
)
def test_a_bad_request_changes_nothing(certs, tmp_path, capsys, arguments, cause):
    assert certs("--revoke", "w1") == 0
    before = contents(tmp_path)
    assert certs(*arguments.split()) == 2
    assert cause in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_damaged_list_is_not_replaced_by_a_shorter_one(certs, tmp_path, capsys):
    (tmp_path / "ca/ca.crl").write_text("-----BEGIN X509 CRL-----\n")
    assert certs("--revoke", "w1") == 2
    assert "is damaged" in capsys.readouterr().err


def test_a_misspelt_folder_makes_no_new_authority(tmp_path, capsys):
    assert main(["certs", str(tmp_path / "typo"), "--revoke", "w1"]) == 2
    assert "has no ca.key" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_every_file_and_name_is_synced(tmp_path, monkeypatch):
    """A folder counts only if it was synced when it held all its names."""
    synced = set()

    def note(descriptor):
        status = os.fstat(descriptor)
        names = sorted(os.listdir(descriptor)) if stat.S_ISDIR(status.st_mode) else [status.st_size]  # noqa: PTH208
        synced.add((status.st_ino, *names))

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.delattr(fcntl, "F_FULLFSYNC", raising=False)
    for flags in (["--worker", "w1"], ["--revoke", "w1"]):
        assert main(["certs", str(tmp_path / "new" / "ca"), *flags]) == 0
        for path in (tmp_path, *tmp_path.rglob("*")):
            names = (
                sorted(e.name for e in path.iterdir()) if path.is_dir() else [path.stat().st_size]
            )
            assert (path.stat().st_ino, *names) in synced, path


def test_a_sync_empties_the_drives_cache_where_that_takes_more(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, request: calls.append(request))
    durable.sync(tmp_path)
    assert calls == [51]


def test_revoking_takes_its_lock_as_nfs_demands(certs, monkeypatch):
    def lock_as_on_nfs(file, how):
        if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))

    monkeypatch.setattr(fcntl, "flock", lock_as_on_nfs)
    assert certs("--revoke", "w1") == 0
