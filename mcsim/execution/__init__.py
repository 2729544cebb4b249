"""Running a study: the plan, shards, the driver loop and its backends."""
