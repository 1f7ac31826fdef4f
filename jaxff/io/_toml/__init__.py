"""The tables of an analysis file, one module for each kind."""
