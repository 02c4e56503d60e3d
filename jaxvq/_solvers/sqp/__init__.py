"""The solver for general constraints: sequential quadratic programming."""
