"""Scripted ends of the wire, to put the real other end to the test."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from dplq.files.bundle import Bundle
from dplq.problem.sites import sites
from dplq.wire import control_pb2 as wire
from support.memory import MemorySite

SESSION = "/dplq.v1.Control/Session"
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1), ("grpc.so_reuseport", 0)]


def channel(port, bundle=None, *, anonymous=False):
    if bundle is None:
        return grpc.insecure_channel(f"127.0.0.1:{port}", OPTIONS)
    own = Bundle.open(bundle, "cloud", "site", "operator", "relay").credentials()
    identity = () if anonymous else (own.key, own.certificate)
    return grpc.secure_channel(f"127.0.0.1:{port}", grpc.ssl_channel_credentials(own.authority, *identity), OPTIONS)


def honest_site(scenario, name):
    site = next(site for site in sites(scenario) if site.name == name)
    made = MemorySite(site, site.part_of(scenario))
    made.release()
    return made.protocol


def serialised(message):
    return message if isinstance(message, bytes) else message.SerializeToString()


class Session:
    """A stream to a cloud that sends whatever it is given: messages, or raw bytes."""

    def __init__(self, connection, *messages, method=SESSION):
        self._connection, self._outbox = connection, queue.Queue()
        call = connection.stream_stream(method, response_deserializer=wire.CloudMessage.FromString)
        self.replies = call(iter(self._outbox.get, None), timeout=60)
        for message in messages:
            self.send(message)

    def send(self, message):
        self._outbox.put(serialised(message))

    def ending(self):
        try:
            for _ in self.replies:
                pass
        except grpc.RpcError:
            pass
        self._outbox.put(None)
        return self.replies.code(), self.replies.details()


class MockCloud:
    """Plaintext. `script(inbox)` yields a stream's messages, or a status to end it. `heard` gets what sites send."""

    def __init__(self, script):
        self.heard, self._script = [], script
        handler = grpc.stream_stream_rpc_method_handler(self._session, wire.SiteMessage.FromString, serialised)
        self._server = grpc.server(ThreadPoolExecutor(8), options=OPTIONS)
        self._server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler("dplq.v1.Control", {"Session": handler})]
        )
        self.port = self._server.add_insecure_port("127.0.0.1:0")
        self._server.start()

    def _session(self, requests, context):
        inbox = queue.Queue()

        def listen():
            try:
                for message in requests:
                    self.heard.append(message)
                    inbox.put(message)
            except grpc.RpcError:
                pass
            inbox.put(None)

        threading.Thread(target=listen, daemon=True).start()
        for message in self._script(inbox):
            if isinstance(message, grpc.StatusCode):
                context.abort(message, "as scripted")
            yield message

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.stop(None)
