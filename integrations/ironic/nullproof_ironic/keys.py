"""The key that signs a node's reports."""

import os
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from .settings import CannotErase


def boot_key(folder: Path) -> Path:
    """Gives the key of this boot, and makes it on first use.

    nullproof could make one, but only as it erases. This one can be announced before that.
    """
    path = folder / "boot_key"
    if not path.exists():
        text = Ed25519PrivateKey.generate().private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.OpenSSH,
            serialization.NoEncryption(),
        )
        draft = folder / f"boot_key.{os.urandom(8).hex()}"
        draft.touch(mode=0o600)
        draft.write_bytes(text)
        try:
            path.hardlink_to(draft)
        except FileExistsError:
            pass  # Another thread was first, and its key stands.
        finally:
            draft.unlink()
    return path


def signer_line(key: Path, node_uuid: str) -> str:
    """Gives the line of an `allowed_signers` file that trusts this key under the node's name."""
    remedy = "make one with `ssh-keygen -t ed25519 -N ''`"
    try:
        private = serialization.load_ssh_private_key(key.read_bytes(), password=None)
    except (OSError, TypeError, ValueError) as error:
        raise CannotErase(f"the key {key} cannot be used ({error}): {remedy}") from error
    if not isinstance(private, Ed25519PrivateKey):
        raise CannotErase(f"the key {key} is not an Ed25519 key: {remedy}")
    public = private.public_key().public_bytes(
        serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
    )
    return f'{node_uuid} namespaces="nullproof" {public.decode()}\n'
