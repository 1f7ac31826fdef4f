"""From starting values to the minimum of χ², and to a refit of every sample."""
