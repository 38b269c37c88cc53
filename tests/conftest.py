"""Two test processes whose BLAS threads share the same cores each run four times slower, or worse."""

import os

# Read when NumPy loads, here and in the processes that tests start.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(name, "1")
