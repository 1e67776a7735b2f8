"""CURVE keys, in ZeroMQ's certificate files."""

from __future__ import annotations

import os
from pathlib import Path

import zmq
from zmq.auth import load_certificate
from zmq.utils import z85

from hil.errors import InputError

_PUBLIC, _SECRET = ".key", ".key_secret"


def write_pair(name: Path) -> tuple[Path, Path]:
    """Returns the public file and the secret one. Writes both or neither, and over nothing."""
    if name.name in ("", ".."):
        raise InputError(f"'{name}' is not a name for a key; give one like keys/server")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_path, secret_path = Path(f"{name}{_PUBLIC}"), Path(f"{name}{_SECRET}")
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    files = [
        (secret_path, f'{text}    secret-key = "{secret}"\n', 0o600),
        (public_path, text, 0o644),
    ]
    made: list[Path] = []
    for path, content, mode in files:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            made.append(path)
            with os.fdopen(descriptor, "w") as file:
                file.write(content)
        except OSError as error:
            for ours in made:
                ours.unlink()
            raise InputError(f"cannot write {path}: {error.strerror}") from None
    return public_path, secret_path


def _read(path: Path) -> tuple[bytes, bytes | None]:
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such key file; `hil keygen` makes a pair")
    try:
        public, secret = load_certificate(path)
        for key in (public, secret or public):
            # The round trip catches what decoding alone lets through.
            if len(key) != 40 or z85.encode(z85.decode(key)) != key:
                raise ValueError("not a Z85 key of 32 bytes")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception as error:  # a damaged key fails in z85 or struct, each with its own errors
        raise InputError(f"{path}: not a key file; `hil keygen` makes a pair") from error
    return public, secret or None


def read_pair(path: Path) -> tuple[bytes, bytes]:
    """The public key and the secret one."""
    public, secret = _read(path)
    if secret is None:
        raise InputError(f"{path}: holds no secret key; give the {_SECRET} file")
    if zmq.curve_public(secret) != public:
        raise InputError(f"{path}: is damaged: its two keys are not a pair")
    return public, secret


def read_client_keys(key: Path | None, server_key: Path | None) -> tuple[bytes, ...]:
    """Our public and secret keys, and the run's public one; or none, if neither file is given."""
    if (key is None) != (server_key is None):
        raise InputError("give both --key and --server-key, or neither")
    return (*read_pair(key), _read(server_key)[0]) if key and server_key else ()


def read_server_folder(folder: Path) -> tuple[bytes, frozenset[bytes]]:
    """The server's secret key, and the listed clients' keys as an authenticator is shown them."""
    _, secret = read_pair(folder / f"server{_SECRET}")
    listed = sorted((folder / "clients").glob(f"*{_PUBLIC}"))
    if not listed:
        raise InputError(
            f"{folder / 'clients'}: holds no keys; put each client's {_PUBLIC} file there"
        )
    return secret, frozenset(z85.decode(_read(path)[0]) for path in listed)
