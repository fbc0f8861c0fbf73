"""The real GPU and TPU compilers, run without a device, and what their output says."""

import itertools
import math
import os
import re
from collections import Counter

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024
  threads_per_warp: 32
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  threads_per_core_limit: 2048
  core_count: 132
  fpus_per_core: 128
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  clock_rate_ghz: 1.98
  device_memory_size: 85000000000
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 minor: 0 }
  driver_version: "13.0.0"
  runtime_version: "13.0.0"
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
"""
"""The card's public figures, as XLA's `GpuTargetConfigProto`."""

SETTINGS = {
    "JAXGA_CACHE_DIR": "",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_gpu_collect_cost_model_stats=true " + os.environ.get("XLA_FLAGS", ""),
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "TPU_SKIP_MDS_QUERY": "1",  # Without this, libtpu looks for a cloud metadata server.
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
os.environ.update(SETTINGS)

LAUNCH, WAIT, BRANCH = 1.1, 23, 43
"""The microseconds of a small kernel, of a test of a loop with no fixed count, and of a `cond`,
as measured on an H200."""

COPIED = 40e6 / 16
"""The bytes that it copies in a microsecond."""

# These only name or regroup buffers, and launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z-]+)\(")


def device(name):
    """An "h100" or a "v5e" that can be compiled for, and cannot run anything."""
    import jax
    from jax.experimental import topologies

    jax.devices()
    if name == "v5e":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    from jax._src import xla_bridge  # JAX's public way needs a real GPU.

    topology = xla_bridge._topology_factories["cuda"]("", target_config=H100, topology="1x1x1")
    return topology._make_compile_only_devices()[0]


def shapes_on(device, tree):
    """Arrays as shapes on that device, to lower a program with."""
    import jax

    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = jax.eval_shape(lambda tree: tree, tree)
    return jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype, sharding=sharding), shapes)


def counts(text, generations):
    """What one generation takes, in a program that makes so many.

    These are the `kernels`, the `waits` for the host, a TPU's `cycles`, and a GPU's `microseconds`
    by XLA's cost model, with the costs above added. A loop with a fixed count is counted that many
    times, and any other once. A GPU waits for the host at each test of such a loop, and at a
    conditional. `kernels in a step` are those of one pass of the loop that has the most passes.
    """
    bodies = _bodies(text)
    loops = [(0, 0)]

    def inside(line):
        names = re.findall(r"(?:body|to_apply|computations?)=\{?((?:%[\w.-]+(?:, )?)+)", line)
        return sum(map(cost, re.findall(r"%([\w.-]+)", "".join(names))), Counter())

    def passes(line):
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return int(known[1])
        return None

    def cost(name):
        total = Counter()
        for kind, line in bodies[name]:
            if kind in _FREE:
                continue
            if kind in ("while", "conditional", "call"):
                inner = inside(line)
                total += Counter({k: v * (passes(line) or 1) for k, v in inner.items()})
                if kind != "call" and passes(line) is None:
                    total += Counter(waits=1, microseconds=WAIT if kind == "while" else BRANCH)
                if kind == "while":
                    loops.append((passes(line) or 1, inner["kernels"]))
                continue
            total["kernels"] += 1
            total["cycles"] += sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', line)))
            # The model has no time for a sort or a library's call. For a chain of reductions that
            # Triton fuses it gives one that is far too long. Those count as a launch alone.
            is_chain = "__triton" in line and not re.search(r"%(input|loop)_\S+ = ", line)
            modelled = not is_chain and re.search(r'"exec_time_us":([\d.e+-]+)', line)
            total["microseconds"] += LAUNCH + (float(modelled[1]) if modelled else 0)
            if kind == "copy":
                total["microseconds"] += _bytes(line) / COPIED
        return total

    total = cost(re.search(r"(?m)^ENTRY %(\S+)", text)[1])
    found = {name: count / generations for name, count in total.items()}
    return Counter(found | {"kernels in a step": max(loops)[1]})


def repeated_sums(text):
    """The kernels that compute a long reduction again for each of many results.

    The model does not see that. On an H200 one took 87 µs, where it said 9.
    """
    bodies = _bodies(text)
    for kind, line in itertools.chain(*bodies.values()):
        if kind != "fusion" or ("kind=kLoop" not in line and "concatenate" not in _name(line)):
            continue
        inside = bodies[re.search(r"calls=%([\w.-]+)", line)[1]]
        sizes = {_name(own): _bytes(own) for _, own in inside}
        for own in (own for kind, own in inside if kind == "reduce"):
            terms = sizes[re.search(r" reduce\((%[\w.-]+)", own)[1]] / _bytes(own)
            if terms >= 32 and _bytes(line) >= 32 * _bytes(own):
                yield _name(line)


def _name(line):
    return line.split(" = ")[0].split()[-1]


def _bodies(text):
    """For each computation, the kind and the line of each instruction."""
    found = re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text)
    matches = {name: map(_INSTRUCTION.match, body.splitlines()) for name, body in found}
    return {name: [(own[1], own.string) for own in each if own] for name, each in matches.items()}


def _bytes(line):
    """The size of an instruction's result."""
    bits, sizes = re.search(r"= \(*[a-z]+(\d*)\[([\d,]*)\]", line).groups()
    return int(bits or 8) / 8 * math.prod(map(int, filter(None, sizes.split(","))))
