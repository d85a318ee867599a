"""One package a protocol, all of one shape. `base` has the shape and `registry` the list."""
