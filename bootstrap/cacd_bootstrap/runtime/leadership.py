"""Whether this process is the coordinator now. Its HTTP port answers either way."""

from cacd_bootstrap.runtime.server import Server
from cacd_node.errors import CacdError


class NotLeading(CacdError):
    pass


class Leadership:
    def __init__(self) -> None:
        self.server: Server | None = None  # while it leads
        self.reason = "its state to be loaded"  # what it waits for while it does not lead
        self.standing_by = False  # another leads, and this one could take over

    def waiting_for(self) -> str | None:
        return None if self.server else self.reason

    def leader(self) -> Server:
        if self.server is None:
            raise NotLeading(f"this coordinator is waiting for {self.reason}")
        return self.server
