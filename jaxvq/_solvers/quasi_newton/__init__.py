"""The machine for a smooth function, with or without bounds."""
