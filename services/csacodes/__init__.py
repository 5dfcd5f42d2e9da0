"""Exact linear algebra on machines that may be slow, dead, curious or lying.

Only the names listed here are public. Subpackages are internal and may change.

Start with `LocalCluster` and `Client`. The examples of all other names assume the `np`, `csacodes`,
`cluster` and `client` of this one, before it closes them.

Examples:
    >>> import numpy as np
    >>> import csacodes
    >>> cluster = csacodes.LocalCluster(9)
    >>> client = csacodes.Client(cluster.address)
    >>> client.matmul(np.array([[1, 2], [3, 4]]), [5, 6], secure=1, byzantine=1)
    array([17, 39])
    >>> client.close()
    >>> cluster.close()
"""

import importlib
from typing import TYPE_CHECKING, Any

from csacodes.errors import (
    Busy,
    Cancelled,
    DecodingFailed,
    Error,
    InvalidInput,
    LimitExceeded,
    NotEnoughWorkers,
    NotFound,
    PermissionDenied,
    Timeout,
    Unavailable,
)

if TYPE_CHECKING:
    from csacodes.arrays.array import Array
    from csacodes.client.client import Client
    from csacodes.client.inputs.given import Handle, Remote
    from csacodes.client.job import Job
    from csacodes.clusters.dask import DaskCluster
    from csacodes.clusters.local import LocalCluster
    from csacodes.codes import CSA, EP, GCSA, LCC, MatDot, PolyDot, PolynomialCode
    from csacodes.reporting.report import Report
    from csacodes.tables.generalised import glm
    from csacodes.tables.linear import ols
    from csacodes.tables.table import Table

__all__ = [
    "CSA",
    "EP",
    "GCSA",
    "LCC",
    "Array",
    "Busy",
    "Cancelled",
    "Client",
    "DaskCluster",
    "DecodingFailed",
    "Error",
    "Handle",
    "InvalidInput",
    "Job",
    "LimitExceeded",
    "LocalCluster",
    "MatDot",
    "NotEnoughWorkers",
    "NotFound",
    "PermissionDenied",
    "PolyDot",
    "PolynomialCode",
    "Remote",
    "Report",
    "Table",
    "Timeout",
    "Unavailable",
    "glm",
    "ols",
]
__version__ = "0.2.0"

# Imported on first use, so that a service loads only its own code, and sets its BLAS threads first.
_HOMES = {
    "Array": "arrays.array",
    "Client": "client.client",
    "LocalCluster": "clusters.local",
    "DaskCluster": "clusters.dask",
    "Handle": "client.inputs",
    "Remote": "client.inputs",
    "Job": "client.job",
    "Report": "reporting.report",
    "Table": "tables.table",
    "ols": "tables.linear",
    "glm": "tables.generalised",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'csacodes' has no attribute {name!r}")
        return getattr(importlib.import_module(f"csacodes.{_HOMES.get(name, 'codes')}"), name)

    def __dir__() -> list[str]:
        return __all__
