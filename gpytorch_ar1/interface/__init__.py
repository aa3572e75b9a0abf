"""What the model delegates to: its options, BoTorch's transforms, the fit, sample paths, and the saved file."""
