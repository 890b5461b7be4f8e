"""What an orbit does in the end. Cycles, invasion rates and Lyapunov exponents all rest on it."""

from ._absent import Absent
from ._averages import Averages, averages
from ._fate import Fate, fate_of
from ._tangent import Linearised, Path

__all__ = ["Absent", "Averages", "Fate", "Linearised", "Path", "averages", "fate_of"]
