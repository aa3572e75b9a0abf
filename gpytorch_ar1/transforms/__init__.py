"""Maps between the user's outputs and what is modelled: a power of one output, or a field's components."""
