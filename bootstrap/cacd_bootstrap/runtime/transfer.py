"""Copies, backs up and restores a coordinator's state. Each checks what it read and wrote."""

import os
from datetime import UTC, datetime

from cacd_bootstrap.core.restoring import restored
from cacd_bootstrap.core.saved import Saved
from cacd_bootstrap.store.places import Entries, Held, InFile, Place
from cacd_bootstrap.store.protocol import Damaged
from cacd_node.errors import InvalidArgument, StateError
from cacd_node.trust.certificates import shown


def copy(source: Place, destination: Place) -> Saved:
    """The source must have no leader: two that went on from one epoch would fork the overlay."""
    if source == destination:
        raise InvalidArgument(f"the source and the destination are both {source}")
    _state_of(source)  # before holding it, which would create a mistyped folder
    with source.held(), destination.held() as held:
        if held.read():
            raise StateError(f"{destination} is not empty; copy to a new folder, file or prefix")
        return _write(destination, held, _state_of(source))


def back_up(source: Place, file: InFile) -> Saved:
    if os.path.lexists(file.path):
        raise StateError(f"{file} exists already; give the backup a new name")
    entries = _state_of(source)
    if not file.path.parent.is_dir():
        raise StateError(f"cannot write {file}: there is no folder {file.path.parent}")
    return _write(file, file.unlocked(), entries)


def restore(file: InFile, destination: Place) -> Saved:
    backup = _state_of(file)
    with destination.held() as held:
        try:
            replaced = _parsed(destination, held.read())
        except Damaged:
            replaced = Saved()
        ours, theirs = Saved.parse(backup).authority, replaced.authority
        if ours and theirs and ours.fingerprint != theirs.fingerprint:
            raise StateError(
                f"{destination} holds another overlay, {shown(theirs.fingerprint)}; "
                "restore to a new folder or prefix"
            )
        return _write(destination, held, restored(backup, replaced, datetime.now(UTC)))


def _state_of(place: Place) -> Entries:
    entries = place.read()
    if not entries:
        raise StateError(f"there is no coordinator's state in {place}")
    _parsed(place, entries)
    return entries


def _parsed(place: Place, entries: Entries) -> Saved:
    try:
        return Saved.parse(entries)
    except StateError as error:
        raise Damaged(f"{place} is damaged ({error})") from None


def _write(place: Place, held: Held, entries: Entries) -> Saved:
    saved = _parsed(place, entries)
    held.replace(entries)
    if held.read() != entries:
        raise StateError(f"{place} does not hold what was written to it; do not use it")
    return saved
