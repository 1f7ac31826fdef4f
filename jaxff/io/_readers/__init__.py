"""One reader for each format of samples. `formats.py` chooses among them."""
