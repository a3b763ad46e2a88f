"""Loops around the state machine. Only they know the objective."""
