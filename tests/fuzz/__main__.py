"""Fuzz the compiler and the tracer: `python -m tests.fuzz --first 0 --count 2000`.

Without `--count` it runs until it is stopped. Each failure is shrunk and printed as a test.
"""

import argparse
import dataclasses
import gc
import itertools
import os
import sys

import jax

from tests.compiler.levers import forget_kernels
from tests.fuzz.oracle import disagreement, shrink
from tests.fuzz.programs import random_case

# So many programs are kept at most, since each holds memory maps.
_KEPT = 50


def as_test(case):
    fields = {field.name: getattr(case, field.name) for field in dataclasses.fields(case)}
    lines = [f"# {line}" for line in case.source[case.source.index("def terms") :].splitlines()]
    lines += [f"def test_program_{case.seed}():", f"    assert not disagreement(Case(**{fields}))"]
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first program's seed")
    parser.add_argument("--count", type=int)
    parser.add_argument("--shrink", action=argparse.BooleanOptionalAction, default=True)
    flags = parser.parse_args()
    os.environ["JAXVQ_CACHE"] = "off"
    jax.config.update("jax_disable_most_optimizations", True)
    gc.freeze()
    done = failed = 0
    for done, seed in enumerate(itertools.islice(itertools.count(flags.first), flags.count), 1):
        if fault := disagreement(case := random_case(seed)):
            failed += 1
            print(f"Program {seed}: {fault}", flush=True)
            if flags.shrink:
                print(as_test(shrink(case)), flush=True)
        if done % _KEPT == 0:
            print(f"{done} programs, {failed} failed", flush=True)
            forget_kernels()
            jax.clear_caches()
    print(f"{done - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
