"""The compiler's own form of a program: a dozen kinds of node, and their order in loops."""
