"""The values of `stop_reason`, which the runner writes and the analysis reads."""

TRIAL_STOPS = ("running", "target", "stagnation", "max_evaluations")
"""Why one trial has stopped by its own rule. A trial's progress holds the index."""

RUN_STOPS = ("time_limit", "callback", "interrupted")
"""Why a whole run was cut short. A resume goes on from these."""
