"""Compiling a program's shape once, whatever the numbers in it."""
