"""One module for each public call, and their rules for `vmap` and `grad`."""
