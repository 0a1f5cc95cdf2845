"""What `urasdr inspect` measures, says and draws."""

from flowgraphs.inspection.description import describe, to_dict
from flowgraphs.inspection.survey import Survey, survey

__all__ = ["Survey", "describe", "survey", "to_dict"]
