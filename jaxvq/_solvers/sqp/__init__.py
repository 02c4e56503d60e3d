"""The machine for general constraints: sequential quadratic programming, one evaluation a trip."""
