"""The GPU's self-check on the interpreter, with the fault that the variable FAULT names."""

import os
import re
import signal
import time

import jax

from jaxvq._compiler.cuda import platform, self_check
from tests.compiler.cuda import ptx
from tests.compiler.cuda.simulated import Gpu, simulated_gpu


def _in_ptx(pattern, replacement):
    return lambda: setattr(Gpu, "edit", lambda text: re.sub(pattern, replacement, text))


def _at_launch(change):
    def launch(text, name, blocks, threads, inputs, outputs, resident, real=ptx.launch):
        if name == "jaxvq_solve":
            inputs, outputs = change(inputs, outputs)
        return real(text, name, blocks, threads, inputs, outputs, resident)

    return lambda: setattr(ptx, "launch", launch)


def _spent_counter(inputs, outputs, launches=[]):  # noqa: B006
    inputs[0][0] += 99 * len(launches)
    launches.append(1)
    return inputs, outputs


FAULTS = {
    "none": lambda: None,
    "wrong arithmetic": _in_ptx(r"add\.rn\.f64", "sub.rn.f64"),
    "bad address": _in_ptx(r"(ld\.shared\S*\s+\S+ \[[^+\]]+)\S*\]", r"\1+4096]"),
    "refused by the driver": _in_ptx(r"vote\.sync", "vote.maybe"),
    "other order of arguments": _at_launch(lambda inputs, outputs: (inputs[::-1], outputs)),
    "counter not set again": _at_launch(_spent_counter),
    "crash": _at_launch(lambda *_: signal.raise_signal(signal.SIGKILL)),
    "quiet exit": _at_launch(lambda *_: os._exit(0)),
    "hang": _at_launch(lambda *_: time.sleep(3600)),
}


def main():
    self_check.GRID = 3, 23
    if (fault := os.environ["FAULT"]) == "no custom call":
        platform.devices = jax.devices
        return self_check.main()
    with simulated_gpu():
        platform.devices = jax.devices
        FAULTS[fault]()
        self_check.main()
