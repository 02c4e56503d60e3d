"""From a scheduled graph to LLVM's IR."""
