"""The hidden Markov models. `regime_hmm` is the paper's, and `hdp` also counts the regimes.

Both are fitted by `markov`, with the sweeps of `gibbs` from the starting points of `starts`.
"""
