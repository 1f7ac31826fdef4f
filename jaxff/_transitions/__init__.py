"""Matrix elements in a box."""
