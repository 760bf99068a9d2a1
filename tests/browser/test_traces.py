"""Runs as traces, read with OpenTelemetry's own message types."""

import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from fleet import Fleet, eventually, job


class Collector(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.status
        self.server.requests.append((status, self.path, self.headers, body))
        self.send_response(status)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def collector():
    with HTTPServer(("127.0.0.1", 0), Collector) as server:
        server.requests, server.status, server.url = [], 200, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def taken(collector):
    """The path, the headers, and the spans by their names."""
    _, path, headers, body = eventually("a trace has come", lambda: [it for it in collector.requests if it[0] == 200])[
        0
    ]
    # OTLP's JSON differs from protobuf's in that its ids are hexadecimal.
    for span in body["resourceSpans"][0]["scopeSpans"][0]["spans"]:
        for key in ["traceId", "spanId", "parentSpanId"]:
            span[key] = base64.b64encode(bytes.fromhex(span[key])).decode()
    spans = ParseDict(body, ExportTraceServiceRequest()).resource_spans[0].scope_spans[0].spans
    return path, headers, {span.name: span for span in spans}


def facts(span):
    return {it.key: getattr(it.value, it.value.WhichOneof("value")) for it in span.attributes}


def test_a_task_reaches_langfuse_with_its_steps_and_turns(tmp_path, collector):
    keys = ["--langfuse-public-key=pk", "--langfuse-secret-key=sk", "--trace-text"]
    with Fleet(tmp_path, f"--langfuse-url={collector.url}", *keys) as fleet:
        fleet.use_stand_in()
        fleet.start_agent()
        run = fleet.finish(fleet.api("tasks", {"prompt": "call a ls file; finish Done"}))
        path, headers, spans = taken(collector)
    assert (path, headers["Authorization"]) == ("/api/public/otel/v1/traces", "Basic cGs6c2s=")
    names = {span.span_id: name for name, span in spans.items()}
    assert {name: names.get(span.parent_span_id) for name, span in spans.items()} == {
        "Task": None,
        "task": "Task",
        "Coding agent": "task",
        "Turn 1": "Coding agent",
        "Turn 2": "Coding agent",
    }
    for span in spans.values():
        assert (span.trace_id.hex(), len(span.span_id), span.status.code) == (run["id"].replace("-", ""), 8, 1)
        assert 0 < span.start_time_unix_nano <= span.end_time_unix_nano
    assert (facts(spans["Turn 1"])["towline.tools"], facts(spans["Task"])["output.value"]) == ("Bash", "Done")
    assert (facts(spans["task"])["gen_ai.usage.cost"], facts(spans["task"])["process.exit.code"]) == (0.25, 0)


def test_a_collector_that_is_down_fails_no_run_and_gets_it_after_a_restart(tmp_path, collector):
    collector.status = 503
    with Fleet(tmp_path, f"--otlp-endpoint={collector.url}", "--otlp-headers=x-key=a%20b") as fleet:
        fleet.use_stand_in()
        fleet.start_agent()
        fleet.finish(fleet.submit(test=job({"prompt": "finish Private", "name": "Ask"}, "exit 3")))
        eventually("it has been tried", lambda: collector.requests)
        fleet.kill("orchestrator")
        collector.status = 200
        fleet.start_orchestrator()
        path, headers, spans = taken(collector)
    assert (path, headers["x-key"]) == ("/v1/traces", "a b")
    assert [spans[name].status.code for name in ["Tests", "test", "Ask", "Run exit 3"]] == [2, 2, 1, 2]
    assert facts(spans["test"])["process.exit.code"] == 3
    assert "Private" not in str(spans)
