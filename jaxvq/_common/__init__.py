"""What every layer shares: array helpers, argument checks, pytree classes, a progress bar."""
