"""How runs are made. The `loop` takes trials from the `scheduler`, and gives them to the `workers`."""
