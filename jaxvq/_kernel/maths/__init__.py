"""Elementary and special functions, written out so that they work on all lanes at once.

LLVM has no vector maths library. As in XLA, subnormal numbers count as zero.
"""
