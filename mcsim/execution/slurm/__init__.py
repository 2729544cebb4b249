"""Running on SLURM: profiles, job scripts, the fleet of worker jobs, and the driver as a job."""
