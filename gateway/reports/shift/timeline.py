"""Names that release 0.2.0 had here. They now live in `gateway.work.states`."""

from gateway.work.states import CHANGE_LIMIT, S
from gateway.work.states import States as Timeline

__all__ = ["CHANGE_LIMIT", "S", "Timeline"]
