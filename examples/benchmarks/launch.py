"""Starting Python under Open MPI, on this host alone."""

import os
import sys


def mpi_command(ranks, *arguments):
    options = ["--oversubscribe", "--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
    if os.geteuid() == 0:
        options.append("--allow-run-as-root")
    return ["mpiexec", *options, "-n", str(ranks), sys.executable, *map(str, arguments)]


def one_thread():
    return os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
