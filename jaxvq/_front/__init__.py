"""The front: reads what users pass, traces the objective, and meets JAX's transformations."""
