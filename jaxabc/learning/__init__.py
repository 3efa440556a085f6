"""Networks, and how they are trained on simulations."""
