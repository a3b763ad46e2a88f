"""The sets of problems."""
