"""The steps of a calibration: what each shows on the SLM, and what it concludes."""
