"""What opens the states and results that earlier releases stored."""
