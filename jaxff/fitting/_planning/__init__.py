"""What to compute, before there are any data.

    independent.py   lists the 2 → 2 elements that are worth measuring, by the projectors of symmetry.py
    forecast.py      gives the errors that a design would reach
    outcome.py       holds those errors, and ranks the data

A *design* is a list of data with their covariance. A forecast linearises the model once, as a fit does, and the wanted
quantities once (quantities.py). All that follows is the linear algebra of design.py, for the groups of data_groups.py.
"""
