"""Runs the Claude Code of the wheel claude-agent-sdk against a scripted Messages API.

Start it in a new network namespace. A line of the prompt that begins with `DO ` lists the model's tool calls as JSON.
The model then answers with the first lines of all prompts that its session has had.
"""

import fcntl
import importlib.util
import json
import os
import socket
import struct
import subprocess
import sys
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

KEY = "the-dummy-key-of-the-tests"
SIOCSIFFLAGS, UP_AND_RUNNING = 0x8914, 0x41


def next_block(messages):
    prompts, calls, done = [], [], 0
    for message in messages:
        content = message["content"]
        for block in [{"type": "text", "text": content}] if isinstance(content, str) else content:
            if block["type"] == "tool_result":
                done += 1
            elif message["role"] == "user" and "\nDO " in block.get("text", ""):
                title, script = block["text"].split("\nDO ", 1)
                prompts.append(title.splitlines()[-1])
                calls, done = json.loads(script.splitlines()[0].replace("$PWD", os.getcwd())), 0
    if done < len(calls):
        name, arguments = calls[done]
        block = {"type": "tool_use", "id": f"toolu_{uuid.uuid4().hex}", "name": name, "input": {}}
        return block, {"type": "input_json_delta", "partial_json": json.dumps(arguments)}, "tool_use"
    return {"type": "text", "text": ""}, {"type": "text_delta", "text": " + ".join(prompts) or "?"}, "end_turn"


class Api(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.headers["x-api-key"] != KEY or self.path.split("?")[0] != "/v1/messages":
            return self.send_error(404)
        block, delta, reason = next_block(request["messages"])
        if "OUT" in os.environ:
            with open(Path(os.environ["OUT"], "answers"), "a") as answers:
                answers.write(".")
        usage = {"input_tokens": 100, "output_tokens": 10}
        message = {"id": f"msg_{uuid.uuid4().hex}", "role": "assistant", "model": request["model"], "usage": usage}
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        for event in [
            {"type": "message_start", "message": message | {"type": "message", "content": []}},
            {"type": "content_block_start", "index": 0, "content_block": block},
            {"type": "content_block_delta", "index": 0, "delta": delta},
            {"type": "content_block_stop", "index": 0},
            {"type": "message_delta", "delta": {"stop_reason": reason}, "usage": usage},
            {"type": "message_stop"},
        ]:
            self.wfile.write(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n".encode())

    def log_message(self, *_):
        pass


assert os.readlink("/proc/self/ns/net") != os.readlink(f"/proc/{os.getppid()}/ns/net"), "it needs its own network"
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", UP_AND_RUNNING))
server = ThreadingHTTPServer(("127.0.0.1", 0), Api)
threading.Thread(target=server.serve_forever, daemon=True).start()

config = Path(os.environ["CLAUDE_CONFIG_DIR"])
variables = {
    "PATH": "/usr/bin:/bin",
    "HOME": config.parent,
    "CLAUDE_CONFIG_DIR": config,
    "ANTHROPIC_BASE_URL": f"http://127.0.0.1:{server.server_port}",
    "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
}
if os.environ.get("ANTHROPIC_API_KEY") == KEY:
    variables["ANTHROPIC_API_KEY"] = KEY
claude = Path(importlib.util.find_spec("claude_agent_sdk").origin).parent / "_bundled/claude"
sys.exit(subprocess.run([claude, *sys.argv[1:]], env=variables, check=False).returncode)
