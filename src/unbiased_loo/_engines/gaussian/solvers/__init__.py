"""Integrate out the coefficients, given the hyperparameters.

Start with `protocol`, which says what a solver is, and `folds`, which has the formulas that they
all end in. `choose` picks among three solvers:

    dense        few columns          on `qr`, which also fits a model with known hyperparameters
    multilevel   sparse designs       `levels` → `equations` → `schur`, and `cells` for groups
    kernel       correlated noise, or more columns than rows
"""
