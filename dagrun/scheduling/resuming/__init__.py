"""Plan a resume, with no I/O.

matching    which node of the edited graph is which of the old one
carrying    the old records and values, under their new keys
search      which steps run, and which succeeded ones are in the way
changes     what that changes in the store and in the graph, or why it is refused
"""

from dagrun.scheduling.resuming.changes import ResumePlan, plan_resume
from dagrun.scheduling.resuming.matching import Version

__all__ = ["ResumePlan", "Version", "plan_resume"]
