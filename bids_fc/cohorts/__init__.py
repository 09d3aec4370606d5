"""What every group analysis starts from: the options, the runs that are analysed together, and their covariates."""
