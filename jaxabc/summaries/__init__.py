"""Summaries learned from simulations, and what any summary tells of the parameters.

Give `Linear` or `Neural` to a `Model` as its distance, and a sampler learns the summary from its
pilot. Or call `learn`, and use the function it returns as the model's summary.
"""

from jaxabc.learning.networks.convolution import Conv
from jaxabc.learning.networks.mlp import MLP
from jaxabc.learning.networks.recurrence import Recurrent
from jaxabc.learning.networks.sets import DeepSet
from jaxabc.summaries.comparison import Comparison, compare
from jaxabc.summaries.fitting import learn
from jaxabc.summaries.learned import Learned
from jaxabc.summaries.methods import Fisher, Linear, Neural, Score

__all__ = [
    "MLP",
    "Comparison",
    "Conv",
    "DeepSet",
    "Fisher",
    "Learned",
    "Linear",
    "Neural",
    "Recurrent",
    "Score",
    "compare",
    "learn",
]
