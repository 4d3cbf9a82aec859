"""The equation as a list of terms, its residual and its linearization."""
