"""Get an identity from authority.py, then become `csacodes ARGUMENT...`: enrol.py URL ARGUMENT...

The key is made here and written only to the folder CSACODES_TLS, which should be in memory.
With no ARGUMENT it only renews that folder, for the service that is running.
"""

import json
import os
import sys
import time
import urllib.request
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from csacodes.tls.certs import new_key, write_identity


def enrol(url: str, folder: Path, patience: float = 60) -> None:
    """A refusal is tried again too, as Docker's DNS may not list a new container yet."""
    key, deadline = new_key(), time.monotonic() + patience
    public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while True:
        try:
            with direct.open(url, public, timeout=10) as response:
                reply = json.load(response)
            break
        except OSError as error:
            if time.monotonic() > deadline:
                sys.exit(f"cannot get a certificate from {url}: {error}")
            time.sleep(0.5)
    revocations = reply.get("ca.crl", "").encode()
    write_identity(folder, reply["ca.crt"].encode(), reply["tls.crt"].encode(), key, revocations)


if __name__ == "__main__":
    enrol(sys.argv[1], Path(os.environ["CSACODES_TLS"]))
    if sys.argv[2:]:
        os.execvp("csacodes", ["csacodes", *sys.argv[2:]])
