"""What is served to programs, as those programs' own libraries read it."""

import json

import openapi_schema_validator
import openapi_spec_validator
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from fleet import Project, job


def test_prometheus_reads_the_metrics(fleet):
    fleet.start_agent("first", "--slots", "3")
    fleet.finish(fleet.submit(test=job("echo 123456789")))
    odd = 'a"b\\c'
    fleet.submit(one=job("true", **{"runs-on": ["linux", odd]}), two=job("true", **{"runs-on": odd}))
    families = text_string_to_metric_families(fleet.text("/metrics"))
    found = {(it.name.removeprefix("towline_"), *it.labels.values()): it.value for f in families for it in f.samples}
    expected = {
        ("queue_depth", odd): 2,
        ("queue_depth", "linux"): 1,
        ("queue_depth", "self-hosted"): 0,
        ("queued_jobs",): 2,
        ("queue_wait_seconds_count",): 1,
        ("log_bytes_total",): 10,
        ("agents", "online"): 1,
        ("slots", "online"): 3,
    }
    assert {key: found.get(key) for key in expected} == expected


def test_the_openapi_document_is_valid_and_describes_real_answers(fleet):
    document = fleet.api("openapi.json")
    openapi_spec_validator.validate(document)
    fleet.start_agent()
    workflow = (
        "on: {push: {}, schedule: [{every: 24h}]}\njobs: {test: {runs-on: linux, steps: [{run: echo ::error::a}]}}"
    )
    [run] = Project(fleet, "app", ci=workflow).push("A change")
    fleet.finish(run)
    ids = {"runs": run["id"], "jobs": run["jobs"][0]["id"], "deliveries": run["deliveryId"], "repos": "app"}
    ids["pull"] = fleet.api("pull/agents", {"name": "puller", "labels": ["far"]})["id"]
    fleet.submit(waiting=job("true", **{"runs-on": "far"}))

    checked = 0
    for path, methods in document["paths"].items():
        if "/attempts/" in path:
            continue
        if (
            answer := methods.get("get", {})
            .get("responses", {})
            .get("200", {})
            .get("content", {})
            .get("application/json")
        ):
            own = ids.get(path.split("/")[3], "")
            found = json.loads(fleet.text(path.replace("{id}", own).replace("{name}", own) + "?q=a"))
            openapi_schema_validator.validate(found, answer["schema"] | {"components": document["components"]})
            checked += 1
    assert checked >= 16
