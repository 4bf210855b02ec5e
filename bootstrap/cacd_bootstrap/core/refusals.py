"""Why a peer is turned away."""


class Refused(Exception):
    def __init__(self, reason: str, *, final: bool = True) -> None:
        self.reason = reason
        self.final = final  # if false, the peer should try again


class NameTaken(Refused):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"the name {name} belongs to another key; choose another name, use that peer's state "
            f"folder, or free it with: cacd revoke {name}"
        )


class NameNotFreeYet(Refused):
    def __init__(self, name: str) -> None:
        super().__init__(f"the name {name} is held by a process that may have gone", final=False)
