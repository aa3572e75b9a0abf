"""A control for tests of the search: the same study, with no model choosing its runs."""

from contextlib import ExitStack
from unittest.mock import patch

from gpytorch_ar1.optimization.samplers import SAMPLERS


def assert_only_the_search_achieves(tolerance, error_of, run_study):
    """A study's error is within the tolerance, and is not if it only follows its design sequence. Returns the study."""
    with ExitStack() as stack:
        for sampler in set(SAMPLERS.values()):
            for method in {"choose_by_model", "optimize_cheapest_level"} & vars(sampler).keys():
                stack.enter_context(patch.object(sampler, method, return_value=None))
        control = error_of(run_study())
    study = run_study()
    error = error_of(study)
    assert error <= tolerance < control, f"The error is {error:g}, and {control:g} without the search."
    return study
