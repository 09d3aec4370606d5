"""The mean and the model of a cohort's seed maps. They use the checks and records of those of the edges."""
