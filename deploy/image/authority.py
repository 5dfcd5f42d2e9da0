"""The certificate authority of a Compose cluster: authority.py FOLDER SERVICE...

A container posts a public key to /SERVICE and gets a certificate for it. It has no say in its name.
Docker's DNS tells which replica of which service has the caller's address, and a container without
capabilities cannot use another's address. Nothing secret crosses the network.
"""

import json
import re
import socket
import sys
from collections.abc import Callable, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from csacodes.tls.certs import Authority

PORT = 7720
_DAYS = 365
_MAX_KEY_BYTES = 1024


def replica_name(service: str, address: str) -> str | None:
    """Such as "worker-3". It stays with a container, while addresses swap on restart."""
    try:
        if address not in socket.gethostbyname_ex(service)[2]:
            return None
        container = socket.gethostbyaddr(address)[0].partition(".")[0]
    except OSError:
        return None
    match = re.search(rf"[-_]{re.escape(service)}[-_](\d+|run[-_][0-9a-f]+)$", container)
    return f"{service}-{match[1].replace('_', '-')}" if match else None


class Enrolment(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(
        self,
        address: tuple[str, int],
        authority: Authority,
        services: Sequence[str],
        name_of: Callable[[str, str], str | None] = replica_name,
    ) -> None:
        """A service's role is its name up to the first hyphen."""
        super().__init__(address, _Handler)
        self.authority, self.services, self.name_of = authority, services, name_of


class _Handler(BaseHTTPRequestHandler):
    server: Enrolment
    timeout = 10

    def _public_key(self) -> ec.EllipticCurvePublicKey | None:
        try:
            size = int(self.headers.get("Content-Length", ""))
            if not 0 < size <= _MAX_KEY_BYTES:
                return None
            key = load_pem_public_key(self.rfile.read(size))
        except (ValueError, UnsupportedAlgorithm):
            return None
        return key if isinstance(key, ec.EllipticCurvePublicKey) else None

    def do_POST(self) -> None:
        server, service = self.server, self.path.removeprefix("/")
        if not (key := self._public_key()):
            self.send_error(HTTPStatus.BAD_REQUEST, "expected an elliptic-curve public key in PEM")
            return
        name = service in server.services and server.name_of(service, self.client_address[0])
        if not name:
            self.send_error(HTTPStatus.FORBIDDEN, "the caller is no replica of that service")
            return
        if server.authority.is_revoked(name):
            self.send_error(HTTPStatus.FORBIDDEN, f"the certificate of {name} was revoked")
            return
        certificate = server.authority.sign(service.partition("-")[0], name, key, _DAYS)
        reply = {"ca.crt": server.authority.certificate.decode(), "tls.crt": certificate.decode()}
        reply["ca.crl"] = server.authority.revocations().pem.decode()
        self.log_message("enrolled %s", name)
        self.send_response(HTTPStatus.OK)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())


def main(folder: Path, services: Sequence[str]) -> None:
    authority = Authority(folder)
    if not (folder / "client").exists():
        authority.issue("client", "client", folder / "client", _DAYS)
    Enrolment(("0.0.0.0", PORT), authority, services).serve_forever()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
