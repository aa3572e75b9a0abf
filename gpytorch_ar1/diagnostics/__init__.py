"""Checks of the data and of a fit: crashed runs, cross-validation, and the advice that users get as warnings."""
