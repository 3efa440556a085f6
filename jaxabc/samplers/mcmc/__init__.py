"""ABC-MCMC: its arguments, its host side and its compiled steps."""
