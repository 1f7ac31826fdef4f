"""Form factors, radii and moments at a pole."""
