"""0 → 2 and 1 → 2 in infinite volume."""
