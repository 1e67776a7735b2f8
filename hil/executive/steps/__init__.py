"""The kinds of step. One more is a file here, and its name in `hil.executive.scenario_file`."""
