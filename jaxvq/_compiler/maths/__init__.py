"""Elementary and special functions, written out so that they work on all lanes at once.

LLVM has no vector maths library, and a GPU has none at all. As in XLA, subnormal numbers count as
zero on a CPU. On a GPU they are numbers like any other, though `exp` never gives one.
"""
