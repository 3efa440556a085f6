"""What samplers return, what can be made of it, and how it is stored."""

from jaxabc.result.records import Generation
from jaxabc.result.result import Result, Table

__all__ = ["Generation", "Result", "Table"]
