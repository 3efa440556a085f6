"""Numerical tools that know nothing of models: weights, hashing, tables and regression."""
