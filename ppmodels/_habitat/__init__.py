"""A model spread along a line, on which animals wander and migrate and conditions vary."""

from ._film import Film
from ._habitat import Habitat
from ._invasion import invasion_rate

__all__ = ["Film", "Habitat", "invasion_rate"]
