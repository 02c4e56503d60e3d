"""The solvers as state machines, and the certificate that judges their ends."""
