"""A private product in SecretFlow's SPU: `python spu_product.py FOLDER REPEATS`.

Three parties run ABY3 as threads, with links in memory. Sharing, the protocol and reconstruction
are timed; compiling is not. float32 gets SPU's default ring, and float64 its 128-bit ring.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import timing

# Spinning OpenMP threads would count against SPU, and JAX would cut float64 to float32.
os.environ.update(OMP_THREAD_LIMIT="1", JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1")

from spu import api, libspu
from spu.utils import frontend

PARTIES = 3
WIDE_FRACTION_BITS = 48


def silence_logs() -> None:
    options = libspu.logging.LogOptions()
    options.enable_console_logger = False
    options.system_log_path = os.devnull
    libspu.logging.setup_logging(options)


def product(*matrices):
    return matrices[0] @ matrices[1] if len(matrices) == 2 else matrices[0].T @ matrices[0]


def main(folder: Path, repeats: int) -> None:
    silence_logs()
    operands, secret = timing.operands(folder), libspu.Visibility.VIS_SECRET
    names = ["a", "b"][: len(operands)]
    visibilities = [secret for _ in names]
    program = frontend.compile(
        frontend.Kind.JAX, product, operands, {}, names, visibilities, lambda _: ["result"]
    )[0]
    ring, fraction_bits = libspu.FieldType.FM64, 0
    if operands[0].itemsize == 8:
        ring, fraction_bits = libspu.FieldType.FM128, WIDE_FRACTION_BITS
    config = libspu.RuntimeConfig(libspu.ProtocolKind.ABY3, ring, fraction_bits)
    network = libspu.link.Desc()
    network.recv_timeout_ms = 600_000
    for number in range(PARTIES):
        network.add_party(f"party{number}", f"memory{number}")
    dealer = api.Io(PARTIES, config)

    def join(number):
        return api.Runtime(libspu.link.create_mem(network, number), config)

    with ThreadPoolExecutor(PARTIES) as threads:
        parties = list(threads.map(join, range(PARTIES)))

        def work():
            for name, operand in zip(names, operands, strict=True):
                for party, share in zip(parties, dealer.make_shares(operand, secret), strict=True):
                    party.set_var(name, share)
            list(threads.map(lambda party: party.run(program), parties))
            return dealer.reconstruct([party.get_var("result") for party in parties])

        timing.report(folder, work, repeats, {"cpu": time.process_time})


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
