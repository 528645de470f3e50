"""The key that signs a node's reports."""

import os
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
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
    """Gives the line of an `allowed_signers` file that trusts this key under the node's name.

    Whether the key can sign is for nullproof to find, which it does before any erase.
    """
    try:
        public = _public_half(key.read_bytes())
    except (OSError, TypeError, ValueError, UnsupportedAlgorithm) as error:
        remedy = "make one with `ssh-keygen -t ed25519 -N ''`"
        raise CannotErase(f"the key {key} cannot be used ({error}): {remedy}") from error
    return f'{node_uuid} namespaces="nullproof" {public.decode()}\n'


def _public_half(text: bytes) -> bytes:
    """A public key or a certificate stands for itself, without its comment."""
    if text.startswith((b"ssh-", b"ecdsa-")):
        return b" ".join(text.split()[:2])
    public = serialization.load_ssh_private_key(text, password=None).public_key()
    return public.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
