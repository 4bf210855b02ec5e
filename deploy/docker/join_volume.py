"""The volume that the coordinator's container writes, and the peers' containers read."""

from pathlib import Path

FOLDER = Path("/var/lib/cacd-join")
TOKEN = FOLDER / "token"
TOKEN_ID = FOLDER / "token.id"
MEMBERS = FOLDER / "members"


def read_words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except FileNotFoundError:
        return []


def write_words(path: Path, words: list[str]) -> None:
    """A reader sees the old content or the new, never a part."""
    draft = path.with_name(f"{path.name}.new")
    draft.write_text("".join(f"{word}\n" for word in words))
    draft.replace(path)
