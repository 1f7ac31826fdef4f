"""The readers of data. Each turns one format into `Contents`, under the file's own names.

`folders.read_any` finds the files, and `formats.read_file` picks the reader of each. `_samples.py`, one level up, then
renames the columns and resamples them.
"""
