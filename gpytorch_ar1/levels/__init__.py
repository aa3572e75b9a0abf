"""One level's prior: the user's settings, the candidate models that those allow, and their parameters.

`LevelParameters` are plain values, from which the `LevelPrior` follows. A `Level` is the GPyTorch module that stores
them. Nothing in this folder conditions on data.
"""
