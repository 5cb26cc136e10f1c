"""The CMlpTR solver, on plain arrays: operators, prior, loop and spectral subspace."""
