"""Around a descent: where it starts, whether it ended at a minimum, and what comes next."""
