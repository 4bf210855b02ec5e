"""XML in ASCII, which reads the same whatever the encoding of the terminal or the editor."""

from html import escape

from cacd_node.wire.names import printable

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'


def text(value: object) -> str:
    """The result is safe as content or attribute. XML cannot hold most control characters."""
    return escape(printable(str(value))).encode("ascii", "xmlcharrefreplace").decode()


def element(tag: str, content: str = "", **attributes: object) -> str:
    """`content` is markup already."""
    opening = start_tag(tag, **attributes)
    return f"{opening}{content}</{tag}>" if content else f"{opening[:-1]}/>"


def start_tag(tag: str, **attributes: object) -> str:
    """An underscore in an attribute's name stands for a hyphen."""
    pairs = (f' {key.replace("_", "-")}="{text(value)}"' for key, value in attributes.items())
    return f"<{tag}{''.join(pairs)}>"
