"""Whether the data are in another convention than the one that was stated.

A *slip* is one such mistake, as a factor L³ or a lower spatial index. A *repair* is a set of slips that are undone
together. Each repair is fitted, and pays a price in χ² for the freedom that it had. The cheapest one is the diagnosis.

    catalogue.py   lists the slips of matrix elements, each with its price
    judge.py       weighs a χ² whose covariance is noisy
    trials.py      fits the data with a repair: to first order on the host, and then with the fit's own program
    search.py      chooses the repairs to try, and the one that the data call for
    irreps.py      exchanges B1 and B2, which the levels alone can tell
    charges.py     lists the diagonal elements of a conserved current, which must give the charge
    remedies.py    says what a factor resembles, and what to type
    outcome.py     holds the table that the user gets
    diagnosis.py   takes these steps in turn, for `check_conventions` and for a poor fit
"""
