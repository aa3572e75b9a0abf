"""The benchmark of continuous fidelity: solvers with known limits, and rival ways to reach those limits."""
