"""The stop reasons that the runner writes and the analysis must tell apart from the rest."""

HALTS = ("time_limit", "callback", "interrupted")
"""Why a whole run ended early. Unlike a trial's own stop, a resume goes on from these."""
