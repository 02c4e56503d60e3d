"""The stopping test, as docs/algorithm.md states it. Nothing here knows of lanes.

`limits` holds the thresholds, and `point` the facts about x that need no curvature. `settling` is
what the steps show for free. Where that fails, `probes` fill a `survey`, and `findings` reads it.
"""
