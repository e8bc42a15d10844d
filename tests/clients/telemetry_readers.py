"""Reads our output with the formats' own libraries. Arguments: `metrics` or `traces`, and the text."""

import sys

from google.protobuf import json_format
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2
from prometheus_client.parser import text_string_to_metric_families

kind, text = sys.argv[1:]
if kind == "metrics":
    types = {family.type for family in text_string_to_metric_families(text)}
    assert types == {"counter", "gauge", "histogram"}, types
else:
    export = json_format.Parse(text, trace_service_pb2.ExportTraceServiceRequest())
    spans = export.resource_spans[0].scope_spans[0].spans
    assert all(
        0 < span.start_time_unix_nano <= span.end_time_unix_nano for span in spans
    )
