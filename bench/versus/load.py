"""Puts a proxy under load with wrk."""

import json
import os
import subprocess
from dataclasses import dataclass

from server import LOAD_CORE, Server
from workload import Workload

# wrk counts a 3xx as a success, and reading each status costs it little.
SCRIPT = """
local ffi = require "ffi"
ffi.cdef "typedef struct { long s, us; } moment; int gettimeofday(moment *, void *);"
local requests, sent, threads, moment, due = {}, 0, {}, ffi.new "moment", nil
failures = 0
function setup(thread) table.insert(threads, thread) end
function init(arguments)
  for text in io.open(arguments[1]):read("*a"):gmatch("[^%z]+") do table.insert(requests, text) end
  local rate = tonumber(arguments[2])
  sent = tonumber(arguments[3])
  if rate > 0 then
    function delay()
      ffi.C.gettimeofday(moment, nil)
      local now = tonumber(moment.s) * 1000 + tonumber(moment.us) / 1000
      due = (due or now) + 1000 / rate
      return math.max(0, due - now)
    end
  end
end
function request() sent = sent + 1; return requests[sent % #requests + 1] end
function response(status) if status < 200 or status > 299 then failures = failures + 1 end end
function done(summary, latency)
  local errors = summary.errors
  local failed = threads[1]:get("failures") + errors.connect + errors.read + errors.write + errors.timeout
  print(string.format("[%d, %d, %d, %d, %d, %d]", summary.requests, failed, summary.bytes, summary.duration,
    latency:percentile(50), latency:percentile(99)))
end
"""


@dataclass
class Run:
    requests: int
    cpu_us: float
    per_second: float
    response_bytes: float
    p50_ms: float
    p99_ms: float


def load(proxy: Server, workload: Workload, seconds: int, rate: int = 0) -> Run:
    """With no `rate`, as fast as it goes. It goes on with the user at which the last turn ended."""
    requests = proxy.folder / "requests"
    if not requests.exists():
        requests.write_text(workload.requests())
    url = f"{'https' if workload.is_tls else 'http'}://127.0.0.1:{proxy.port}"
    options = [
        "-t1",
        "-c64",
        f"-d{seconds}",
        "--timeout=10",
        "-s",
        proxy.write("load.lua", SCRIPT),
    ]
    command = [
        "taskset",
        "--cpu-list",
        LOAD_CORE,
        "wrk",
        *options,
        url,
        "--",
        str(requests),
        str(rate),
        str(proxy.requests_served),
    ]
    os.truncate(proxy.folder / "access.log", 0)
    before = proxy.cpu_seconds()
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    cpu = proxy.cpu_seconds() - before
    count, failures, size, duration_us, p50_us, p99_us = json.loads(
        output.splitlines()[-1]
    )
    if failures:
        raise RuntimeError(
            f"{failures} of {count} requests failed, which voids the run"
        )
    proxy.requests_served += count
    return Run(
        count,
        cpu * 1e6 / count,
        count * 1e6 / duration_us,
        size / count,
        p50_us / 1000,
        p99_us / 1000,
    )
