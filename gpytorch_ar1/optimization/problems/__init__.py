"""What a study is asked to do: its search space, its fidelities, and its goals for the results."""
