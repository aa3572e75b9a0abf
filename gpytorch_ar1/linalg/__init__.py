"""Linear algebra that knows the block structure of the levels, but nothing of kernels or data.

It holds `AR1LinearOperator` with its factorisation, the Gaussian distributions that keep that structure, and least
squares.
"""
