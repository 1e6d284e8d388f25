"""Many solves of one capture: in a loop of calls, or as a batch."""
