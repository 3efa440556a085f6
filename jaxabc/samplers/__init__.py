"""The algorithms, each written against the driver."""
