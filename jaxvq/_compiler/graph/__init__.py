"""The compiler's own form of a program: a few kinds of node, and their order in loops."""
