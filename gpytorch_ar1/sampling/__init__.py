"""Sample paths: draws of the prior from random features, which are then conditioned on the rows."""
