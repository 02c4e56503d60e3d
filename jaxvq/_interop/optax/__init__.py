"""The solver as optax transformations."""
