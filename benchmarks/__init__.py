"""Speed and memory beside peers, in the same run. Every process gets one BLAS thread."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
