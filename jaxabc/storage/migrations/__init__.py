"""All that knows of older formats. It turns their content into today's, once, as it is read.

What must run a network to do that is in `inference/migrations.py`.
"""

from jaxabc.storage.migrations import learned, named, samplers
from jaxabc.storage.migrations.learned import Content
from jaxabc.storage.migrations.priors import COORDINATES

__all__ = ["COORDINATES", "upgrade"]


def upgrade(content: Content, version: int) -> Content:
    run = content.get("checkpoint")
    if run and version < 2:
        samplers.from_1(run)
    if run and version < 3:
        samplers.from_2(run)
    if version < 3:
        learned.from_2(content)
    if run and version < 4:
        samplers.from_3(run)
    if version < 4:
        learned.from_3(content)
    if version < 5:
        learned.from_4(content)
    if version < 6:
        named.from_5(content)
    return content
