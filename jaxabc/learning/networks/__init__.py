"""Summary networks. Each maps one data set to a vector."""
