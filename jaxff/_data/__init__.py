"""What is measured: the labels of columns, their samples, and a box with its data."""
