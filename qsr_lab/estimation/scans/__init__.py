"""Any sorter: a response from a scan or a function, and estimates from counts with it."""
