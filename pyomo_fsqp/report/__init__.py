"""The log, the solution table, the post-mortem and plots. They read iterates and results."""
