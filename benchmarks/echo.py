"""The baseline of the network benchmarks: a bare grpc.aio barrier that moves the same bytes.

python echo.py server SITES TICKS BYTES_DOWN
python echo.py client PORT BYTES_UP
"""

import asyncio
import json
import sys
import time

import grpc

WARMUP = 20
OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]


async def server(sites, ticks, size):
    reply, marks, done = bytes(size), [], asyncio.Event()
    waiting, barrier = 0, asyncio.Event()

    async def session(_, context):
        nonlocal waiting, barrier
        for _ in range(ticks):
            await context.read()
            waiting, passed = waiting + 1, barrier
            if waiting == sites:
                waiting, barrier = 0, asyncio.Event()
                marks.append((time.monotonic(), time.process_time()))
                passed.set()
            await passed.wait()
            await context.write(reply)
        done.set()

    handler = grpc.method_handlers_generic_handler("echo", {"Session": grpc.stream_stream_rpc_method_handler(session)})
    listener = grpc.aio.server(handlers=[handler], options=OPTIONS)
    print(listener.add_insecure_port("127.0.0.1:0"), flush=True)
    await listener.start()
    await done.wait()
    await listener.stop(5)
    rate, cpu = (ticks - 1) / (marks[-1][0] - marks[0][0]), (marks[-1][1] - marks[WARMUP][1]) / (ticks - 1 - WARMUP)
    print(json.dumps({"ticks_per_second": rate, "cpu": cpu}), flush=True)


async def client(port, size):
    report = bytes(size)
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", OPTIONS) as channel:
        stream = channel.stream_stream("/echo/Session")()
        while not stream.done():
            await stream.write(report)
            await stream.read()


if __name__ == "__main__":
    asyncio.run({"server": server, "client": client}[sys.argv[1]](*map(int, sys.argv[2:])))
