"""The options that a run gives XLA."""

from jaxga._common import resources
from jaxga._tracing import compiling

GPU_OPTIONS: compiling.Options = (("xla_gpu_autotune_level", 0),)
"""The autotuner chooses kernels by the clock, so a second compile could round floats otherwise."""

WHOLE_CHUNK_GRAPH: compiling.Options = (
    ("xla_gpu_enable_command_buffer", "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,WHILE"),
    ("xla_gpu_command_buffer_unroll_loops", True),
    ("xla_gpu_graph_min_graph_size", 2),
)
"""These launch a chunk as one CUDA graph, in place of one for each generation. Nobody knows yet
whether that is faster, so only `jaxga check` uses them, to time it."""


def options_on(platform: str, more: compiling.Options = ()) -> compiling.Options:
    """The options for a chunk, with some more, such as those of a short run on a CPU."""
    usual = {"cpu": _cpu_options(), "tpu": ()}.get(platform, GPU_OPTIONS)
    return tuple((dict(usual) | dict(more)).items())


def _cpu_options() -> compiling.Options:
    """Wide vectors, and a program that keeps to one core, as each core has its own batch."""
    return (
        ("xla_cpu_prefer_vector_width", 512),
        ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
        ("xla_cpu_copy_insertion_use_region_analysis", True),  # It saves a copy of the population.
        ("xla_cpu_parallel_codegen_split_count", resources.cores()),
        # The second pass gives some loops to another code generator, which rounds otherwise.
        # So does the third, which merges repeats early if there are several devices.
        (
            "xla_disable_hlo_passes",
            "cpu-parallel-task-assigner,small-while-loop-hoisting,spmd-cleanup",
        ),
    )
