"""One run: its options, its state and the state machine that advances it."""
