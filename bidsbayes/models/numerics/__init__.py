"""The bases, filters, solvers and tails that the models share."""
