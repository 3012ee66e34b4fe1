"""Benchmarks. Run each from the repository's root as `python -m tests.benchmarks.NAME`. They print Markdown."""

import os

# Set before NumPy or a peer loads, so that every solver has one thread.
for _library in ("OMP", "OPENBLAS", "MKL", "RAYON"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"
