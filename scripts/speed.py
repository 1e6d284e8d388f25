"""Every speed figure of docs/performance.md, each measured beside its peer.

Usage: python scripts/speed.py [SECTION ...]. It needs the `bench` extra, and jax for the JAX
column. All sections take about twenty minutes. Run nothing else meanwhile.
"""

import os
import platform
import sys

# Set before the libraries load. The peers have one thread, and so do we.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"


def main(chosen):
    import llvmlite.binding
    import speed_calls
    import speed_kernels
    import speed_likelihoods
    import speed_processes
    import speed_solves
    from speed_timing import one_core

    sections = {
        "refits": speed_calls.refits,
        "batches": speed_calls.batches,
        "first": speed_calls.first_calls,
        "likelihoods": speed_likelihoods.likelihoods,
        "kernels": speed_kernels.kernels,
        "algebra": speed_kernels.algebra,
        "formats": speed_kernels.formats,
        "intervals": speed_kernels.intervals,
        "threads": speed_kernels.threads,
        "iteration": speed_solves.iteration,
        "rosenbrock": speed_solves.rosenbrock,
        "logistic": speed_solves.logistic,
        "scalable": speed_solves.scalable,
        "savings": speed_solves.savings,
        "start": speed_processes.start,
        "memory": speed_processes.memory,
    }
    if unknown := set(chosen) - set(sections):
        sys.exit(f"Unknown section {min(unknown)!r}. Choose from: {', '.join(sections)}.")
    print(f"{llvmlite.binding.get_host_cpu_name()}, Python {platform.python_version()}")
    for name in chosen or sections:
        print(f"\n## {name}\n", flush=True)
        with one_core(name not in ("threads", "batches", "start")):
            sections[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
