"""Measure the manual's tables and plots anew, and write them into `docs`. Run nothing beside it."""

import argparse
import shlex
import subprocess
import sys

# Each table's command. `--out docs` is added to it.
TABLES = {
    "speed": "speed",
    "compiled": "compiled",
    "spots": "fits spots",
    "first-call": "first_call",
    "constrained": 'constrained --sample 128 --peers "SciPy\'s SLSQP"',
    "intervals": "intervals",
    "roots": "roots",
    "landscapes": "search landscapes",
    "no-start": "no_start curves --nist {nist}",
    "pinn": "pinn --rules ssbroyden vbfgs bfgs --seeds 2",
    "training": "training",
    "fits-nist": "fits nist {nist}",
    "nist": "nist {nist}",
    "cutest": "cutest unconstrained --defaults",
    "cutest-bounded": "cutest bounded --defaults",
    "hock-schittkowski": "hock_schittkowski --methods vbfgs",
    "gpu-counts": "gpu_counts --sizes 2 10",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", help="where NIST's .dat files are")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, metavar="TABLE")
    flags = parser.parse_args()
    failed = []
    for name in flags.only:
        module, *words = (word.format(nist=flags.nist) for word in shlex.split(TABLES[name]))
        if subprocess.call([sys.executable, "-m", f"benchmarks.{module}", *words, "--out", "docs"]):
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
