"""The real GPU and TPU compilers, run without a device, and what their output says."""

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

LAUNCH = 2.0
"""The microseconds that we allow for the launch of a kernel."""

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


def counts(text, is_one_generation=False):
    """What one generation takes in a program that is one, or whose longest loop is over them.

    These are the `kernels`, the `waits` for the host, a TPU's `cycles`, and a GPU's `microseconds`
    by XLA's cost model, with `LAUNCH` for each kernel. An inner loop with a fixed count is counted
    that many times, and any other once. A GPU waits for the host at each pass of a loop with no
    fixed count, and at a conditional that holds a loop, as that cannot be in a CUDA graph.
    The work around the longest loop is shared among its passes, in the microseconds.
    """
    bodies = {
        name: [
            (found[1], line) for line in body.splitlines() if (found := _INSTRUCTION.match(line))
        ]
        for name, body in re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text)
    }

    def inside(line):
        names = re.findall(r"(?:body|to_apply|computations?)=\{?((?:%[\w.-]+(?:, )?)+)", line)
        return sum(map(cost, re.findall(r"%([\w.-]+)", "".join(names))), Counter())

    def passes(line):
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return int(known[1])
        return None

    def cost(name, but=None):
        total = Counter()
        for kind, line in bodies[name]:
            if line == but or kind in _FREE:
                continue
            if kind in ("while", "conditional", "call"):
                inner = inside(line)
                total += Counter({k: v * (passes(line) or 1) for k, v in inner.items()})
                total["loops"] += kind == "while"
                total["waits"] += kind == "while" and passes(line) is None
                total["waits"] += kind == "conditional" and inner["loops"] > 0
                continue
            total["kernels"] += 1
            total["cycles"] += sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', line)))
            # The model has no time for a copy or a library's call. For a chain of reductions that
            # Triton fuses it gives one that is far too long. Those count as a launch alone.
            is_chain = "__triton" in line and not re.search(r"%(input|loop)_\S+ = ", line)
            modelled = not is_chain and re.search(r'"exec_time_us":([\d.e+-]+)', line)
            total["microseconds"] += LAUNCH + (float(modelled[1]) if modelled else 0)
        return total

    entry = re.search(r"(?m)^ENTRY %(\S+)", text)[1]
    loops = [line for kind, line in bodies[entry] if kind == "while"]
    loop = max(loops, key=lambda line: inside(line)["kernels"], default=None)
    if is_one_generation:
        return cost(entry)
    around = cost(entry, but=loop)["microseconds"] / (passes(loop) or 1)
    return inside(loop) + Counter(waits=passes(loop) is None, microseconds=around)
