"""Parts of a lane as earlier releases pickled them. `upgrade` turns them into today's."""

from collections import namedtuple

# Release 0.1.0: a `Record`, behind two fields of its probes.
Review = namedtuple("Review", "reach response noise last strikes rest")

# Release 0.2.0.
Settling = namedtuple("Settling", "peak shadows terms distance calm explored settled")
Survey = namedtuple("Survey", "turn tries on_floor reach response miss bent doubt_above basis")
