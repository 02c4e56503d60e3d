"""The state machine that every driver runs."""
