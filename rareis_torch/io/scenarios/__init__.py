"""Reads a fixed set of scenarios, as a scenario generator writes it."""

from rareis_torch.io.scenarios.by_id import read_values_by_id
from rareis_torch.io.scenarios.ids import ids_of
from rareis_torch.io.scenarios.reading import read_scenarios
from rareis_torch.io.scenarios.scenario_table import ScenarioTable

__all__ = ["ScenarioTable", "ids_of", "read_scenarios", "read_values_by_id"]
