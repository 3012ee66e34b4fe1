"""NL files: reading them, evaluating their expressions, and writing .sol files."""
