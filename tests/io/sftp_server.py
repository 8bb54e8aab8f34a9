"""An SFTP server on loopback, which serves one folder to one user."""

import os
import socket
import threading
from contextlib import contextmanager, suppress

import paramiko


def _answered(method):
    def answer(self, path, *arguments):
        try:
            found = method(self, self.root + path, *arguments)
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        return paramiko.SFTP_OK if found is None else found

    return answer


class _Handle(paramiko.SFTPHandle):
    def stat(self):
        return paramiko.SFTPAttributes.from_stat(os.fstat(self.readfile.fileno()))


class _Files(paramiko.SFTPServerInterface):
    def __init__(self, server, root, can_rename):
        self.root, self.can_rename = str(root), can_rename

    @_answered
    def stat(self, path, name=None):
        return paramiko.SFTPAttributes.from_stat(os.stat(path), name)

    @_answered
    def list_folder(self, path):
        return [paramiko.SFTPAttributes.from_stat(e.stat(), e.name) for e in os.scandir(path)]

    @_answered
    def open(self, path, flags, attributes):
        handle = _Handle(flags)
        mode = "wb" if flags & (os.O_WRONLY | os.O_RDWR) else "rb"
        handle.readfile = handle.writefile = os.fdopen(os.open(path, flags), mode, buffering=0)
        return handle

    @_answered
    def posix_rename(self, path, target):
        if not self.can_rename:
            return paramiko.SFTP_OP_UNSUPPORTED
        return os.replace(path, self.root + target)

    remove = _answered(lambda self, path: os.remove(path))
    mkdir = _answered(lambda self, path, attributes: os.mkdir(path))
    rmdir = _answered(lambda self, path: os.rmdir(path))


@contextmanager
def serving(root, password, can_rename=True):
    """Yields its URL."""
    key, transports = paramiko.ECDSAKey.generate(), []

    class Door(paramiko.ServerInterface):
        def check_auth_password(self, user, given):
            return paramiko.AUTH_SUCCESSFUL if given == password else paramiko.AUTH_FAILED

        def check_channel_request(self, kind, number):
            return paramiko.OPEN_SUCCEEDED

    def accept():
        with suppress(OSError):
            while True:
                link = listener.accept()[0]
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                transports.append(transport := paramiko.Transport(link))
                transport.add_server_key(key)
                transport.set_subsystem_handler(
                    "sftp", paramiko.SFTPServer, _Files, root, can_rename
                )
                transport.start_server(threading.Event(), Door())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield f"sftp://ada:{password}@127.0.0.1:{listener.getsockname()[1]}"
        finally:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            for transport in transports:
                transport.close()
