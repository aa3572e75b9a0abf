"""From parameters and rows to a posterior.

Each level is conditioned on its rows and on the levels below, which gives a `LevelPosterior`. A `Hierarchy` holds the
levels of one output and caches their immutable `OutputPosterior`. `Outputs` holds the hierarchies of a model.
"""
