"""Analysis files. `settings.py` reads the whole file, and shows which module reads each of its tables.

A table that describes a model becomes a Python function of the fit's parameters. No text of the file is evaluated.
Throughout, `where` is the position in the file that a message starts with, such as "a.toml [[block]] 2".
"""
