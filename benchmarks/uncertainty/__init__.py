"""How often the intervals of propagation and calibration hold the truth, and how well rare events are resolved."""
