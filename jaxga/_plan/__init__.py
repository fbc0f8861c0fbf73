"""Planning the work: the checked arguments of a run, laid out as trials."""
