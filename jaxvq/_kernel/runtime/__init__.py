"""From LLVM's IR to an operation of XLA: machine code, its cache, and the call."""
