"""The dashboard's server process: its configuration, limits, threads and memory."""
