"""Our counts beside the tables of the papers."""
