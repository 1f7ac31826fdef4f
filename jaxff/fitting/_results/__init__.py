"""What a fit gives: its result, the errors of what follows from it, its report, and comparisons of fits."""
