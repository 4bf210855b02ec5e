"""Why a peer is turned away."""

from cacd_node.errors import Code


class Refused(Exception):
    def __init__(self, reason: str, code: str = "", *, final: bool = True) -> None:
        self.reason, self.code = reason, code
        self.final = final  # if false, the peer should try again


class NameTaken(Refused):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"the name {name} belongs to another key; choose another name, use that peer's state "
            f"folder, or free it with: cacd revoke {name}",
            Code.NAME_TAKEN,
        )


class NameNotFreeYet(Refused):
    def __init__(self, name: str) -> None:
        super().__init__(f"the name {name} is held by a process that may have gone", final=False)
