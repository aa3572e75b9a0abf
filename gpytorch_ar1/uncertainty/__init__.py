"""What follows from uncertain inputs: output distributions, failure probabilities and calibration.

Only `emulator` calls the model. `inputs` and `rare_events` work on arrays, and need no model at all.
"""
