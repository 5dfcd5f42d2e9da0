"""The `csacodes` command."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

import csacodes
from csacodes.cli.flags import Parser
from csacodes.errors import Error, InvalidInput
from csacodes.floatmode import standard_mode

# Each command's module is imported only when it runs: a worker has no use for the client.
_COMMANDS = {
    "matmul": ("compute", "multiply matrices, or batches of them"),
    "einsum": ("compute", "contract arrays, item by item"),
    "det": ("compute", "take determinants"),
    "evaluate": ("compute", "evaluate a polynomial of arrays, item by item"),
    "mean": ("statistics", "take the means of the columns of pooled tables"),
    "cov": ("statistics", "take the covariances of the columns of pooled tables"),
    "describe": ("studies", "summarise each column of pooled tables, with gaps and categories"),
    "regress": ("statistics", "fit a linear, logistic or Poisson model to pooled tables"),
    "approve": ("approve", "read a study, and let your source run it"),
    "schema": ("schema", "draft the schema of a table, or check the table against it"),
    "store": ("stored", "share data once, for many jobs"),
    "stored": ("stored", "list stored data"),
    "release": ("stored", "free stored data"),
    "plan": ("plan", "compare codes for a job; needs no cluster"),
    "status": ("status", "show the workers of a cluster"),
    "jobs": ("jobs", "list the jobs that run or wait on a cluster, or cancel one"),
    "certs": ("certs", "make a certificate authority and certificates"),
    "worker": ("services", "run a worker"),
    "user": ("services", "run the user service, which plans and decodes"),
    "source": ("services", "run a source service, which holds data and encodes it"),
}


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="csacodes", description=(csacodes.__doc__ or "").partition("\n")[0])
    parser.add_argument("--version", action="version", version=csacodes.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if list(arguments[:1]) == [name]:
            if module == "services":
                # OpenBLAS ignores CPU quotas, so each service would start a host-sized pool.
                os.environ.setdefault(
                    "OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1")
                )
            importlib.import_module(f"csacodes.cli.{module}").configure(name, command)
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0, 2 for bad input, 130 after Ctrl-C, and 1 for any other failure."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # On Windows a redirected output has a small code page, which may lack a label's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = _parse(sys.argv[1:] if arguments is None else arguments)
        standard_mode(args.run)(args)
        sys.stdout.flush()
    except Error as error:
        print(f"csacodes: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2 if isinstance(error, InvalidInput) else 1
    except KeyboardInterrupt:
        print("csacodes: cancelled", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
