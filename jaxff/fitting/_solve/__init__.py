"""From starting values to the minimum of χ², and to a refit of every sample.

    χ²(x) = |W (model(x) − data)|²,     WᵀW = C⁻¹

C is the covariance of data minus model over the samples. If the model varies by sample, as through the masses, C is
taken again at the central minimum, and then stays fixed for all refits. A Gaussian prior counts as one more datum,
whose model is the parameter itself. A *problem* is one such minimisation, with its own data and its own start. Nearly
every function here takes a batch of problems along a first axis.

These are the steps of a fit. `Analysis` takes the first two, and `fitting/_fit.py` the others.

1. `assembly.py` makes a term for each kind of datum in each ensemble, and tabulates what needs no model.
2. `options.py` checks the priors and the other options. `covariance.py` lists the refits and computes W, and
   `objective.py` joins the data, W and the model in one χ².
   `reciprocals.py` chooses the coordinates x, in which a scattering length may pass through infinity.
3. `starts.py` spreads starting values around the user's, if several starts are asked for.
4. `level_search.py` finds all levels of the model at a start, so that each measured level can be matched to one.
5. `central.py` minimises χ² of the central data, and repeats the matching at the minimum until it stays the same.
   `flat.py` finds the parameters that sit on a stationary point or a kink, where the slopes say nothing.
6. `search.py` picks the lowest minimum. `diagnosis.py` refuses one that is no fit, and `wrong_signs.py` tells whether
   the signs of the states are to blame for a poor one. `fitting/_slips` looks for other slips of convention.
7. `refits.py` minimises χ² again with the data of each sample. The scatter of these minima gives the errors.

Every minimisation in these steps takes the same route. *On the device* means inside one compiled loop, also if the
device is a CPU. *On the host* means in a Python loop, which calls that same program for each prediction.

    solver.minimise          tries the device first, and finishes the hard problems on the host
    Objective._on_device     puts the data and the free parameters in the order that the compiled program has
    predictions.Predictions  runs that program, and makes the windows (`_terms/windows.py`) that it asks for
    descent.descend          is that program, which takes the steps of Levenberg and Marquardt
    evaluation.Evaluator     gives it the model of `fitting/_tables.py` and its Jacobian at each step

The parameters take three forms on that route. `Objective` and the solver hold the free ones, in the chart's
coordinates. The program holds all of them, in those coordinates. `Tables` takes their physical values.

`problems.py` holds what a solver takes and returns, and `quadratic.py` the formulas of one step.
"""
