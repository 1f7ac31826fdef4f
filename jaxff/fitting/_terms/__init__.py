"""The kinds of datum in a fit. They lay out the data, and take every formula from the layers below.

A *term* is the data of one kind from one independent source: the levels of an ensemble, its matrix elements, or the
priors. It is not a summand of χ², because the terms of one ensemble are correlated. A term has two halves:

- An object on the host, with the protocol `Term` of `term.py`, holds the names of the data and their values in every
  sample. It makes the discrete choices, and builds the tables.
- Those tables are a pytree that knows no model. From them and the parameters, compiled code predicts the data.
  `fitting/_tables.py` joins the tables of all terms in one function.

    data                             on the host                        tables
    levels                           `Levels` in levels.py              `Spectrum` in spectra.py
    elements at the model's levels   `AtLevels` in at_levels.py         in the same file
    elements at fixed energies       `AtEnergies` in at_energies.py     in the same file
    priors                           `Priors` in term.py                none

The levels also need `b_tables.py` for B, and `matching.py` to tell which level of the model each datum is. The elements
share `elements.py` and `states.py`, and their kinds are in `two_to_two.py` and `produced.py`. At levels that move, G
is looked up in `windows.py`, whose tables `window_maker.py` makes with `free_energies.py` and `members.py`.
"""
