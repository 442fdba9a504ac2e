"""The outermost layer: joins the core with drivers, calibration and simulators."""
