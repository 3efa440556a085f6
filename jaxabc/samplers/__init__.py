"""One file for each algorithm, and the host code that drives them."""
