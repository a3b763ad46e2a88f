"""Inputs that must not crash a run or break its invariants."""
