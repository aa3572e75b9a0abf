"""From rows to parameters.

Levels are fitted from the cheapest up. Each level's candidates are searched as one batch, by Newton's method with
analytic gradients, above levels that are frozen. A fit works on plain values, and writes to the model when it is done.
"""
