"""HIRAIN: rain ensembles from gauges and gridded covariates, for times without radar."""
