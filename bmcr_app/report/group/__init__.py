"""The parts of the group's page."""
