"""An authority, and holders whose folders are elsewhere, as on hosts of their own."""

import contextlib
import shutil

import grpc

from csacodes.cli import main
from csacodes.clusters.process import Process, stop_all
from csacodes.tls.certs import Authority
from csacodes.tls.identity import Tls


class Site:
    """Nothing reaches a holder's folder until `deliver` copies it there."""

    def __init__(self, folder):
        self.folder, self.admin = folder, folder / "admin"
        self.processes = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        stop_all(self.processes)

    def certs(self, *arguments):
        assert main(["certs", str(self.admin), *map(str, arguments)]) == 0

    def host(self, name):
        return self.folder / "hosts" / name

    def deliver(self, name, *files, to=None):
        self.host(to or name).mkdir(parents=True, exist_ok=True)
        for file in files or ("ca.crt", "tls.crt", "tls.key"):
            shutil.copy(self.admin / name / file, self.host(to or name))
        return self.host(to or name)

    def admit(self, role, name, seconds=86400):
        """A new key and certificate in the holder's folder."""
        Authority(self.admin).issue(role, name, self.admin / name, seconds / 86400)
        return self.deliver(name)

    def revoke(self, target, *told):
        self.certs("--revoke", target)
        for name in told:
            shutil.copy(self.admin / "ca.crl", self.host(name))

    def launch(self, role, name, *flags):
        flags = ["--listen=127.0.0.1:0", f"--tls={self.host(name)}", *flags]
        self.processes.append(Process(role, name, flags, self.folder / f"{name}.log"))
        return self.processes[-1]

    def start(self, role, name, *flags):
        self.admit(role, name)
        process = self.launch(role, name, *flags)
        process._await_address()
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()


@contextlib.contextmanager
def unchecking(folder, role, kind, address):
    """A stub on one connection, whose caller looks at no list and no date."""
    credentials = Tls.load(folder, role).channel_credentials()
    peer = kind.__name__.removesuffix("ServiceStub").lower()
    options = [("grpc.ssl_target_name_override", f"{peer}.csacodes"), ("grpc.enable_http_proxy", 0)]
    with grpc.secure_channel(address, credentials, options) as channel:
        yield kind(channel)
