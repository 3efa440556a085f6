"""The ways to get a posterior from what a round has learned."""
