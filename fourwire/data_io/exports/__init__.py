"""What metering systems write, turned into the readings that the estimator takes."""
