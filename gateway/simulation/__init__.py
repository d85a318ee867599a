"""What all simulators share: a world to report on, ports to stand behind, and faults."""
