"""The global search: where to descend next, and when to give a descent up."""
