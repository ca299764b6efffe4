"""Reads a fixed set of scenarios, as a scenario generator writes it."""

from rareis_torch.io.scenarios.reading import ids_of, read_scenarios, read_values_by_id
from rareis_torch.io.scenarios.scenario_table import ScenarioTable

__all__ = ["ScenarioTable", "ids_of", "read_scenarios", "read_values_by_id"]
