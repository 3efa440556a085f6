"""What a user writes: the model, its prior, its data and simulators on the host."""

from jaxabc.model.definition import Model

__all__ = ["Model"]
