"""`make bench` runs every part; `make bench ARGS="vehicle scale"` some."""

import asyncio
import importlib
import sys

from benchmarks import table

PARTS = ["comparison", "vehicle", "scale", "soak", "forwarding"]

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"there is no part {unknown.pop()}; write any of {' '.join(PARTS)}")
table.heading()
for name in sys.argv[1:] or PARTS:
    asyncio.run(importlib.import_module(f"benchmarks.{name}").main())
