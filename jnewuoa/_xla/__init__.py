"""Workarounds for XLA, each with its reason, kept out of the mathematics."""
