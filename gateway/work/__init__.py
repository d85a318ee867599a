"""What the truck did: legs of its track, each with the spreading, the road and the material on it.

`Work` takes the rows of a timeline. It does no I/O and knows no protocol. It never changes what it
has given out, and decides nothing from a later run, so the work of adjacent ranges adds up, and a
later boot leaves an earlier shift as it was.
"""

from gateway.work.spreading import Amount
from gateway.work.stints import Stint, Work
from gateway.work.track import Leg

__all__ = ["Amount", "Leg", "Stint", "Work"]
