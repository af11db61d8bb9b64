"""Opens a gRPC server's port."""

import errno
import socket

import grpc

from dplq.errors import InputError
from dplq.files.bundle import Credentials
from dplq.wire.address import Address


def bind(server: grpc.aio.Server, address: Address, credentials: Credentials | None) -> Address:
    try:
        # gRPC gives no cause, and is content with any one of a name's addresses, even if a cloud has another.
        for family, kind, _, _, place in socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM):
            try:
                with socket.socket(family, kind) as probe:
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    probe.bind(place)
            except OSError as error:
                if error.errno in (errno.EADDRINUSE, errno.EACCES):
                    raise
        if credentials is None:
            return Address(address.host, server.add_insecure_port(str(address)))
        pair = (credentials.key, credentials.certificate)
        tls = grpc.ssl_server_credentials([pair], credentials.authority, require_client_auth=True)
        return Address(address.host, server.add_secure_port(str(address), tls))
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
    except RuntimeError:
        cause = "it is not an address of this host, or the port is in use"
    raise InputError(f"Can't listen on {address}: {cause}. Choose another --listen.")
