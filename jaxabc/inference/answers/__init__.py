"""The ways to answer from simulations, and the contest between them."""
