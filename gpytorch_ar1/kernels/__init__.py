"""The covariance of a level's discrepancy δ, as a sum of kernel terms.

Each term has its own variance, and may be multiplied by the stationary correlation of the inputs and by a correlation
along the level below. Nothing in this folder knows the training rows.
"""
